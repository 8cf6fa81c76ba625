{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "corral.metadata" . | nindent 2 }}
  labels: {{ toJson .Values.podMonitor.labels }}
spec:
  selector:
    matchLabels: { {{- include "corral.labels" . -}} }
  jobLabel: app.kubernetes.io/name
  podMetricsEndpoints:
    - port: metrics
      # Or namespace and pod would name Corral's own.
      honorLabels: true
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: instance}
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "corral.metadata" . | nindent 2 }}
  labels: {{ toJson .Values.alerts.labels }}
spec:
  {{- .Files.Get "alerts.yml" | nindent 2 }}
{{- end }}
