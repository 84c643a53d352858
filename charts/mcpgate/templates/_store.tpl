{{/*
The store that the gateways use, as JSON: its `url`, and the Secret keys `password` and `ca`. Each may be absent.
`helm upgrade --reuse-values` from a chart without a store leaves out .Values.store.
*/}}
{{- define "mcpgate.store" -}}
{{- $values := .Values.store | default dict }}
{{- $store := dict "url" $values.url }}
{{- if and $values.bundled (or $values.url $values.caSecretRef) }}
{{- fail "store.bundled runs a store of its own, so leave out store.url and store.caSecretRef" }}
{{- else if $values.bundled }}
{{- $store = dict "url" "redis://mcpgate-store:6379" "password" (dict "name" "mcpgate-store" "key" "token") }}
{{- else if regexMatch "://[^/]*:.+@" ($values.url | default "") }}
{{- fail "store.url would show its password to anyone who can read pods, so put that in store.passwordSecretRef" }}
{{- else if and $values.caSecretRef (not (hasPrefix "rediss://" ($values.url | default ""))) }}
{{- fail "store.caSecretRef needs a store.url that starts with rediss://" }}
{{- else if and $values.passwordSecretRef (not $values.url) }}
{{- fail "store.passwordSecretRef needs store.url or store.bundled" }}
{{- end }}
{{- with $values.passwordSecretRef }}
{{- $_ := set $store "password" (dict "name" .name "key" (.key | default "password")) }}
{{- end }}
{{- with $values.caSecretRef }}
{{- $_ := set $store "ca" (dict "name" .name "key" (.key | default "ca.crt")) }}
{{- end }}
{{- toJson $store }}
{{- end }}
