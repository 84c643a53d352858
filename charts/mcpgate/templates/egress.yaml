{{- /* `helm upgrade --reuse-values` leaves out the defaults that the old chart lacked, so they are repeated here. */}}
{{- $egress := .Values.networkPolicy.egress | default dict }}
{{- $apiServer := $egress.apiServer | default dict }}

{{- define "mcpgate.egressPolicy" -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mcpgate-{{ index . 1 }}-egress
  namespace: {{ (index . 0).Release.Namespace | quote }}
  labels:
    {{- include "mcpgate.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mcpgate.selector" . | nindent 6 }}
  policyTypes: [Egress]
{{- end }}

{{- /* A DNS cache on the node has no address that holds in every cluster. OpenShift's DNS pods listen on 5353. */}}
{{- define "mcpgate.dnsRule" -}}
ports:
  {{- range list 53 5353 }}
  - {port: {{ . }}, protocol: UDP}
  - {port: {{ . }}, protocol: TCP}
  {{- end }}
{{- end }}

{{- define "mcpgate.apiServerRule" -}}
to:
  {{- range .cidrs }}
  - ipBlock: {cidr: {{ quote . }}}
  {{- end }}
ports:
  {{- range .ports | default (list 443 6443) }}
  - {port: {{ . }}, protocol: TCP}
  {{- end }}
{{- end }}

{{- if $egress.enabled }}
---
{{ include "mcpgate.egressPolicy" (list . "gateway") }}
  egress:
    - {{ include "mcpgate.dnsRule" . | indent 6 | trim }}
    # The operator, the bundled store and the backends.
    - to:
        {{- if .Values.watchNamespaces }}
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: {{ include "mcpgate.namespaces" . }}}
        {{- else }}
        - namespaceSelector: {}
        {{- end }}
    {{- if dig "publicHttps" true $egress }}
    # Issuers and backends on the internet. Private and link-local ranges hold the nodes and cloud metadata services.
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
        - ipBlock: {cidr: "2000::/3"}
      ports:
        - {port: 443, protocol: TCP}
    {{- end }}
    {{- if $apiServer.cidrs }}
    # The keys of service-account tokens.
    - {{ include "mcpgate.apiServerRule" $apiServer | indent 6 | trim }}
    {{- end }}
    {{- with $egress.extraRules }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- if $apiServer.cidrs }}
---
{{ include "mcpgate.egressPolicy" (list . "operator") }}
  egress:
    - {{ include "mcpgate.apiServerRule" $apiServer | indent 6 | trim }}
    # Some platforms give pods the API server's name in place of its address.
    - {{ include "mcpgate.dnsRule" . | indent 6 | trim }}
{{- end }}
{{- end }}
