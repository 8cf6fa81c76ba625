apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "corral.metadata" . | nindent 2 }}
  labels: { {{- include "corral.labels" . -}} }
data:
  rctl.conf: {{ .Values.rules | default "" | toJson }}
