{{- if .Values.ingress.enabled }}
{{- $hosts := include "mcpgate.hosts" (list . .Values.ingress.hosts) | fromJsonArray }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "mcpgate.metadata" (list . "gateway") | nindent 2 }}
  {{- with .Values.ingress.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tlsSecretName }}
  tls:
    - secretName: {{ quote . }}
      {{- with $hosts }}
      hosts: {{ toJson . }}
      {{- end }}
  {{- end }}
  rules:
    {{- range $hosts | default (list "") }}
    - http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: mcpgate-gateway
                port: {number: {{ $.Values.gateway.service.port }}}
      {{- with . }}
      host: {{ quote . }}
      {{- end }}
    {{- end }}
{{- end }}
