{{- $operator := list . "operator" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "mcpgate.metadata" $operator | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcpgate.metadata" $operator | nindent 2 }}
spec:
  selector:
    {{- include "mcpgate.selector" $operator | nindent 4 }}
  ports:
    - {name: config, port: 8443, targetPort: config, protocol: TCP}
    {{- if .Values.webhook.enabled }}
    - {name: webhook, port: 443, targetPort: webhook, protocol: TCP}
    {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mcpgate.metadata" $operator | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  {{- include "mcpgate.deployment" $operator | nindent 2 }}
      containers:
        - {{ include "mcpgate.container" $operator | indent 10 | trim }}
          args:
            - operator
            - --namespace={{ .Release.Namespace }}
            - --identity=$(POD_NAME)
            - --listen={{ include "mcpgate.anyAddress" . }}:8443
            - --admin-listen={{ include "mcpgate.anyAddress" . }}:9090
            - --session-key-rotation-days={{ .Values.operator.sessionKeyRotationDays }}
            - {{ print "--public-url=" (include "mcpgate.publicUrl" .) | quote }}
            {{- if eq (toString .Values.logFormat) "json" }}
            - --log-format=json
            {{- end }}
            {{- with .Values.allowedHosts }}
            - {{ print "--allowed-hosts=" (join "," .) | quote }}
            {{- end }}
            {{- with .Values.watchNamespaces }}
            - --watch-namespaces={{ join "," . }}
            {{- end }}
            {{- if .Values.rbac.minimal }}
            - --minimal-rbac
            {{- end }}
            {{- with .Values.operator.caSecretName }}
            - {{ print "--ca-secret=" . | quote }}
            {{- end }}
            {{- if .Values.webhook.enabled }}
            - --webhook-listen={{ include "mcpgate.anyAddress" . }}:9443
            - --webhook-configuration={{ include "mcpgate.clusterName" . }}
            {{- end }}
            {{- range .Values.operator.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {apiVersion: v1, fieldPath: metadata.name}
            {{- with .Values.operator.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: config, containerPort: 8443, protocol: TCP}
            - {name: admin, containerPort: 9090, protocol: TCP}
            {{- if .Values.webhook.enabled }}
            - {name: webhook, containerPort: 9443, protocol: TCP}
            {{- end }}
