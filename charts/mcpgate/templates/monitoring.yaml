{{- if .Values.serviceMonitor.enabled }}
{{- range $component := list "operator" "gateway" }}
---
# A Service of its own keeps the admin port off a load balancer.
apiVersion: v1
kind: Service
metadata:
  name: mcpgate-{{ $component }}-metrics
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- include "mcpgate.labels" (list $ $component) | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "mcpgate.selector" (list $ $component) | nindent 4 }}
  ports:
    - {name: admin, port: 9090, targetPort: admin, protocol: TCP}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "mcpgate.metadata" (list $ $component) | fromYaml | merge (dict "labels" (deepCopy $.Values.serviceMonitor.labels)) | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "mcpgate.selector" (list $ $component) | nindent 6 }}
  endpoints:
    - {port: admin, path: /metrics, interval: {{ quote $.Values.serviceMonitor.interval }}}
{{- end }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mcpgate.metadata" (list . "dashboard") | fromYaml | merge (dict "labels" (deepCopy .Values.dashboard.labels)) | toYaml | nindent 2 }}
data:
  mcpgate.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
