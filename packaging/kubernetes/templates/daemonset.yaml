apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "corral.metadata" . | nindent 2 }}
  labels: { {{- include "corral.labels" . -}} }
spec:
  selector:
    matchLabels: { {{- include "corral.labels" . -}} }
  updateStrategy:
    rollingUpdate: {maxUnavailable: 10%}
  template:
    metadata:
      labels: { {{- include "corral.labels" . -}} }
      annotations: {kubectl.kubernetes.io/default-container: corral}
    spec:
      serviceAccountName: corral
      hostPID: true
      # So that it starts before the node's network plugin does.
      hostNetwork: true
      priorityClassName: {{ .Values.priorityClassName | quote }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      containers:
        - name: corral
          command:
            - corral
            - run
            - --limits=/etc/corral/rctl.conf
            - --last-good=/var/lib/corral/last-good.json
            - --accounting=always
            # It places no processes.
            - --warm=never
            - --web.listen-address={{ if not (or .Values.metrics.public .Values.podMonitor.enabled) }}127.0.0.1{{ end }}:{{ .Values.metrics.port }}
            {{- range .Values.flags }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ .Values.metrics.port }}}
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: metrics, path: /-/healthy}
            timeoutSeconds: 10
            failureThreshold: 12
          {{- include "corral.container" . | nindent 10 }}
            - {name: pod-names, mountPath: /var/log/pods, readOnly: true}
        - name: kubernetes
          command:
            - corral-kubernetes
            - -limits=/etc/corral/rctl.conf
            - -last-good=/var/lib/corral/last-good.json
            - -nri-socket=/run/nri/nri.sock
            - -probe-address=127.0.0.1:{{ .Values.probePort }}
            - -daemonset=corral
            - -namespace={{ .Release.Namespace }}
            - -node=$(NODE)
            - -pod=$(POD)
            - -pod-uid=$(POD_UID)
          env:
            - {name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_UID, valueFrom: {fieldRef: {fieldPath: metadata.uid}}}
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: {{ .Values.probePort }}, path: /-/healthy}
            timeoutSeconds: 10
            failureThreshold: 12
          readinessProbe:
            httpGet: {host: 127.0.0.1, port: {{ .Values.probePort }}, path: /-/ready}
            timeoutSeconds: 10
            periodSeconds: 5
          {{- include "corral.container" . | nindent 10 }}
            - {name: nri, mountPath: /run/nri}
      volumes:
        - {name: rules, configMap: {name: corral}}
        - {name: pins, hostPath: {path: /sys/fs/bpf, type: Directory}}
        - {name: state, hostPath: {path: /run/corral, type: DirectoryOrCreate}}
        - {name: history, hostPath: {path: /var/lib/corral, type: DirectoryOrCreate}}
        - {name: pod-names, hostPath: {path: /var/log/pods, type: DirectoryOrCreate}}
        - {name: nri, hostPath: {path: {{ .Values.nriDirectory | quote }}, type: DirectoryOrCreate}}
