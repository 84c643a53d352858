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
  {{- if not .Values.httpRoute.parentRefs }}
  {{- fail "httpRoute.enabled needs httpRoute.parentRefs: an HTTPRoute without a Gateway gets no traffic" }}
  {{- end }}
  parentRefs:
    {{- toYaml .Values.httpRoute.parentRefs | nindent 4 }}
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
