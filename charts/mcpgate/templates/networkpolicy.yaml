{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mcpgate.metadata" (list . "operator") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mcpgate.selector" (list . "operator") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {port: config, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              {{- include "mcpgate.selector" (list . "gateway") | nindent 14 }}
    # The API server and Prometheus have no address that holds in every cluster.
    - ports:
        - {port: webhook, protocol: TCP}
        - {port: admin, protocol: TCP}
{{- end }}
{{- range .Values.networkPolicy.backendNamespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "mcpgate.clusterName" $ }}-backends
  namespace: {{ quote . }}
  labels:
    {{- include "mcpgate.labels" (list $ "backends") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {mcpgate.dev/backend: "true"}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote $.Release.Namespace }}}
          podSelector:
            matchLabels:
              {{- include "mcpgate.selector" (list $ "gateway") | nindent 14 }}
{{- end }}
