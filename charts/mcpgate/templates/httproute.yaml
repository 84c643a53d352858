{{- if .Values.httpRoute.enabled }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "mcpgate.metadata" (list . "gateway") | nindent 2 }}
  {{- with .Values.httpRoute.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.httpRoute.parentRefs }}
  parentRefs:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with include "mcpgate.hosts" (list . .Values.httpRoute.hostnames) | fromJsonArray }}
  hostnames: {{ toJson . }}
  {{- end }}
  rules:
    - matches:
        - path: {type: PathPrefix, value: /}
      # Streams stay open for as long as their clients like.
      timeouts: {request: 0s}
      backendRefs:
        - {group: "", kind: Service, name: mcpgate-gateway, port: {{ .Values.gateway.service.port }}, weight: 1}
{{- end }}
