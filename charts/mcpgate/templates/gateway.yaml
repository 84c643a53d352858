{{- $gateway := list . "gateway" -}}
{{- $values := .Values.gateway -}}
{{- /* `helm upgrade --reuse-values` leaves out the defaults that the old chart lacked. */ -}}
{{- $savedConfigSeconds := dig "savedConfigMaxAgeSeconds" 86400 $values -}}
{{- $store := include "mcpgate.store" . | fromJson -}}
# It is bound to no role. Its tokens prove to the operator, and to no one else, that a pod is a gateway.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "mcpgate.metadata" $gateway | nindent 2 }}
automountServiceAccountToken: false
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcpgate.metadata" $gateway | nindent 2 }}
  {{- with $values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $values.service.type }}
  selector:
    {{- include "mcpgate.selector" $gateway | nindent 4 }}
  ports:
    - name: {{ if $values.tlsSecretName }}https{{ else }}http{{ end }}
      port: {{ $values.service.port }}
      targetPort: mcp
      protocol: TCP
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mcpgate.metadata" $gateway | nindent 2 }}
spec:
  {{- if not $values.autoscaling.enabled }}
  replicas: {{ $values.replicas }}
  {{- end }}
  {{- include "mcpgate.deployment" $gateway | nindent 2 }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ add $values.drain.delaySeconds $values.drain.timeoutSeconds 5 }}
      containers:
        - {{ include "mcpgate.container" $gateway | indent 10 | trim }}
          args:
            - gateway
            - --operator=mcpgate-operator:8443
            - --operator-ca=/var/run/mcpgate/stream/ca.crt
            - --token-file=/var/run/mcpgate/stream/token
            - --listen={{ include "mcpgate.anyAddress" . }}:8080
            - --admin-listen={{ include "mcpgate.anyAddress" . }}:9090
            - {{ print "--public-url=" (include "mcpgate.publicUrl" .) | quote }}
            - {{ print "--audit-log=" $values.auditLog | quote }}
            - --drain-delay-seconds={{ $values.drain.delaySeconds }}
            - --drain-timeout-seconds={{ $values.drain.timeoutSeconds }}
            {{- if eq (toString .Values.logFormat) "json" }}
            - --log-format=json
            {{- end }}
            {{- if $values.auditOutcomes }}
            - --audit-outcomes
            {{- end }}
            {{- if $values.auditRequired }}
            {{- if eq $values.auditLog "off" }}{{ fail "gateway.auditRequired needs a gateway.auditLog other than off" }}{{ end }}
            - --audit-required
            {{- end }}
            {{- with $values.trustedProxies }}
            - {{ print "--trusted-proxies=" (join "," .) | quote }}
            {{- end }}
            {{- if $values.staleFallback }}
            - --stale-fallback-seconds=30
            {{- end }}
            {{- with $savedConfigSeconds }}
            - --saved-config=/var/run/mcpgate/saved/config
            - --saved-config-max-age-seconds={{ int64 . }}
            {{- end }}
            {{- if $values.allowUnauthenticated }}
            - --allow-unauthenticated
            {{- end }}
            {{- with $values.otlpEndpoint }}
            - {{ print "--otlp-endpoint=" . | quote }}
            {{- end }}
            {{- if $values.tlsSecretName }}
            - --tls-cert=/var/run/mcpgate/tls/tls.crt
            - --tls-key=/var/run/mcpgate/tls/tls.key
            {{- end }}
            {{- with $store.url }}
            - {{ print "--store-url=" . | quote }}
            {{- end }}
            {{- if $store.ca }}
            - --store-ca-file=/var/run/mcpgate/store/ca.crt
            {{- end }}
            {{- include "mcpgate.sizing" $values | trim | nindent 12 }}
            {{- range $values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- if or $store.password $values.extraEnv }}
          env:
            {{- with $store.password }}
            - name: MCPGATE_STORE_PASSWORD
              valueFrom:
                secretKeyRef: {{ toJson . }}
            {{- end }}
            {{- with $values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          ports:
            - {name: mcp, containerPort: 8080, protocol: TCP}
            - {name: admin, containerPort: 9090, protocol: TCP}
          volumeMounts:
            - {name: stream, mountPath: /var/run/mcpgate/stream, readOnly: true}
            {{- if $savedConfigSeconds }}
            - {name: saved-config, mountPath: /var/run/mcpgate/saved}
            {{- end }}
            {{- if $values.tlsSecretName }}
            - {name: tls, mountPath: /var/run/mcpgate/tls, readOnly: true}
            {{- end }}
            {{- if $store.ca }}
            - {name: store-ca, mountPath: /var/run/mcpgate/store, readOnly: true}
            {{- end }}
            {{- with $values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: stream
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: mcpgate.dev/config-stream, expirationSeconds: 3600}
              # The operator creates it. On the first install, the pod waits for that.
              - configMap: {name: mcpgate-ca}
        {{- if $savedConfigSeconds }}
        # In memory, because the config holds secrets.
        - name: saved-config
          emptyDir: {medium: Memory, sizeLimit: 128Mi}
        {{- end }}
        {{- with $values.tlsSecretName }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- with $store.ca }}
        - name: store-ca
          secret:
            secretName: {{ quote .name }}
            items: [{key: {{ quote .key }}, path: ca.crt}]
        {{- end }}
        {{- with $values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
