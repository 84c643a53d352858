{{- /* A role and its binding to the operator. Called with (list $ name namespace rules); no namespace: cluster-wide. */}}
{{- define "mcpgate.grant" }}
{{- $ := index . 0 }}
{{- $name := index . 1 }}
{{- $namespace := index . 2 }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
{{- $metadata := dict "name" $name "labels" (include "mcpgate.labels" (list $ "operator") | fromYaml) }}
{{- with $namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- include (index . 3) $ | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: mcpgate-operator, namespace: {{ quote $.Release.Namespace }}}
{{- end }}

{{- define "mcpgate.rules.cluster" -}}
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
# To know whose address an endpoint is, in namespaces that this install does not serve too.
- apiGroups: [""]
  resources: [{{ if not .Values.rbac.minimal }}pods, {{ end }}services]
  verbs: [list, watch]
{{- if .Values.webhook.enabled }}
- apiGroups: [admissionregistration.k8s.io]
  resources: [validatingwebhookconfigurations]
  resourceNames: [{{ include "mcpgate.clusterName" . }}]
  verbs: [get, patch]
{{- end }}
{{- end }}

{{- define "mcpgate.rules.served" -}}
- apiGroups: [mcpgate.dev]
  resources: [mcpauthpolicies, mcpjwtauths, mcproutes]
  verbs: [list, watch]
- apiGroups: [mcpgate.dev]
  resources: [mcpauthpolicies/status, mcpjwtauths/status, mcproutes/status]
  verbs: [patch]
{{- if not .Values.rbac.minimal }}
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch]
{{- end }}
- apiGroups: [discovery.k8s.io]
  resources: [endpointslices]
  verbs: [list, watch]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{- /* What the operator reads only where a namespace grants it, under rbac.minimal. */}}
{{- define "mcpgate.rules.granted" -}}
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [pods]
  verbs: [list, watch]
{{- end }}

{{- /* Kubernetes cannot limit `create` by name. */}}
{{- define "mcpgate.rules.own" -}}
- apiGroups: [""]
  resources: [configmaps, secrets]
  verbs: [create]
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [mcpgate-ca]
  verbs: [get, update]
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [mcpgate-ca, mcpgate-session-keys]
  verbs: [get, update]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [mcpgate-operator]
  verbs: [get, update]
{{- end }}

{{- $name := include "mcpgate.clusterName" . }}
{{- include "mcpgate.grant" (list . "mcpgate-operator" .Release.Namespace "mcpgate.rules.own") }}
{{- include "mcpgate.grant" (list . (print $name ":operator") "" "mcpgate.rules.cluster") }}
{{- range ternary (list "") (include "mcpgate.namespaces" . | fromJsonArray) (empty .Values.watchNamespaces) }}
{{- include "mcpgate.grant" (list $ (print $name ":serve") . "mcpgate.rules.served") }}
{{- end }}
{{- if .Values.rbac.minimal }}
{{- include "mcpgate.grant" (list . (print $name ":read") .Release.Namespace "mcpgate.rules.granted") }}
---
# A namespace grants the operator its Secrets and pods with a RoleBinding to this role.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}:read
  labels:
    {{- include "mcpgate.labels" (list . "operator") | nindent 4 }}
rules:
  {{- include "mcpgate.rules.granted" . | nindent 2 }}
{{- end }}
