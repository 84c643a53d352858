{{/* A Kubernetes quantity, such as 1.5Gi or 500m, as a plain number. */}}
{{- define "mcpgate.quantity" -}}
{{- $units := dict "" 1 "m" 0.001 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- $text := toString . }}
{{- $number := regexFind "^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]+)?" $text }}
{{- $unit := trimPrefix $number $text }}
{{- if or (not $number) (not (hasKey $units $unit)) }}{{ fail (printf "gateway.resources: cannot read the quantity %q" $text) }}{{ end }}
{{- printf "%f" (mulf $number (get $units $unit)) }}
{{- end }}

{{/*
The gateway's flags that follow from the pod's resources, as a YAML list. A flag that extraArgs has is left out.
They are worked out here, because the downward API gives the node's resources for a limit that is not set.
*/}}
{{- define "mcpgate.sizing" -}}
{{- $limits := (.resources).limits | default dict }}
{{- $requests := (.resources).requests | default dict }}
{{- $workers := max 2 (include "mcpgate.quantity" ($requests.cpu | default 0) | mulf 2 | ceil) }}
{{- with $limits.cpu }}{{ $workers = max 1 (include "mcpgate.quantity" . | ceil) }}{{ end }}
{{- $flags := dict "--workers" (min 1024 $workers) }}
{{- with $limits.memory }}
{{- $quarter := max 1048576 (divf (include "mcpgate.quantity" .) 4 | floor) }}
{{- $flags = merge $flags (dict "--max-buffered-bytes" $quarter "--max-cache-bytes" $quarter) }}
{{- end }}
{{- range .extraArgs }}{{ $flags = omit $flags (splitList "=" . | first) }}{{ end }}
{{- range $flag, $value := $flags }}
- {{ $flag }}={{ $value }}
{{- end }}
{{- end }}
