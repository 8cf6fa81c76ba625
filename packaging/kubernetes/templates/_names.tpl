{{- /* One name for all, and so one release in a cluster: a node has one daemon. */ -}}
{{- define "corral.labels" -}}
app.kubernetes.io/name: corral
{{- end -}}

{{- define "corral.metadata" -}}
name: corral
namespace: {{ .Release.Namespace | quote }}
{{- end -}}

{{- /* Both programs need all of this: the second does the unloading. */ -}}
{{- define "corral.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (toString .Values.image.tag) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext: {privileged: true, runAsUser: 0}
resources: {{ toJson .Values.resources }}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - {name: rules, mountPath: /etc/corral, readOnly: true}
  - {name: pins, mountPath: /sys/fs/bpf}
  - {name: state, mountPath: /run/corral}
  - {name: history, mountPath: /var/lib/corral}
{{- end -}}
