{{- if (.Values.prometheusRule).enabled }}
{{- $own := printf "{namespace=%q}" .Release.Namespace }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "mcpgate.metadata" (list . "gateway") | fromYaml | merge (dict "labels" (deepCopy (.Values.prometheusRule.labels | default dict))) | toYaml | nindent 2 }}
spec:
  groups:
    - name: mcpgate-gateway
      rules:
        - alert: McpgateConfigStale
          expr: mcpgate_config_stale_seconds{{ $own }} > 60
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: A gateway has lost its operator
            description: {{ quote "{{ $labels.pod }} has heard no operator for {{ $value | humanizeDuration }}. It misses revocations, and backend pods that move." }}
        - alert: McpgateAuditRecordsLost
          expr: increase(mcpgate_audit_records_lost_total{{ $own }}[5m]) > 0
          labels: {severity: warning}
          annotations:
            summary: A gateway cannot write its audit log
            description: {{ quote "{{ $labels.pod }} has lost audit records. Its log says why." }}
{{- end }}
