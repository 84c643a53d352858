{{- /* No user role may write a status: it records which route holds a path. */}}
{{- if .Values.rbac.aggregate }}
{{- $read := list "get" "list" "watch" }}
{{- range $role, $verbs := dict "view" $read "edit" (concat $read (list "create" "update" "patch" "delete" "deletecollection")) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "mcpgate.clusterName" $ }}:{{ $role }}
  labels:
    {{- include "mcpgate.labels" (list $ "user-role") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [mcpgate.dev]
    resources: [mcpauthpolicies, mcpjwtauths, mcproutes]
    verbs: {{ toJson $verbs }}
{{- end }}
{{- end }}
