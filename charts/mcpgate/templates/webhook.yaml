{{- if .Values.webhook.enabled }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: {{ include "mcpgate.clusterName" . }}
  labels:
    {{- include "mcpgate.labels" (list . "operator") | nindent 4 }}
webhooks:
  - name: validate.mcpgate.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: {{ .Values.webhook.failurePolicy }}
    timeoutSeconds: {{ .Values.webhook.timeoutSeconds }}
    # The operator adds the caBundle.
    clientConfig:
      service: {name: mcpgate-operator, namespace: {{ quote .Release.Namespace }}, path: /validate, port: 443}
    rules:
      - apiGroups: [mcpgate.dev]
        apiVersions: [v1alpha1]
        resources: [mcpauthpolicies, mcpjwtauths, mcproutes]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    {{- if .Values.watchNamespaces }}
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: In
          values: {{ include "mcpgate.namespaces" . }}
    {{- end }}
{{- end }}
