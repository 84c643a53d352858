{{- if (.Values.store | default dict).bundled }}
{{- $store := list . "store" }}
{{- /* `helm upgrade --reuse-values` leaves out the defaults that the old chart lacked, so they are repeated here. */}}
{{- $values := .Values.store.valkey | default dict }}
{{- $image := $values.image | default "docker.io/valkey/valkey:9.1-alpine" }}
{{- $resources := $values.resources | default (fromYaml "{requests: {cpu: 50m, memory: 128Mi}, limits: {memory: 512Mi}}") }}
# It is bound to no role.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "mcpgate.metadata" $store | nindent 2 }}
automountServiceAccountToken: false
{{- if not .Values.store.passwordSecretRef }}
---
# The store's password. One that the chart made up would change at every Argo CD sync, so Kubernetes supplies it: it fills
# a Secret of this type, once, with a token that no one can guess. The label makes the API server refuse that token.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  {{- include "mcpgate.metadata" $store | nindent 2 }}
    kubernetes.io/legacy-token-invalid-since: "2000-01-01"
  annotations:
    kubernetes.io/service-account.name: mcpgate-store
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcpgate.metadata" $store | nindent 2 }}
spec:
  selector:
    {{- include "mcpgate.selector" $store | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis, protocol: TCP}
---
# Only gateways may connect to the store, and it may connect to nothing.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mcpgate.metadata" $store | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mcpgate.selector" $store | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - {port: 6379, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              {{- include "mcpgate.selector" (list . "gateway") | nindent 14 }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "mcpgate.metadata" $store | nindent 2 }}
spec:
  replicas: 1
  serviceName: mcpgate-store
  selector:
    matchLabels:
      {{- include "mcpgate.selector" $store | nindent 6 }}
  template:
    metadata:
      # Without the chart's version, so that upgrading mcpgate does not restart the store.
      labels:
        {{- merge (include "mcpgate.selector" $store | fromYaml) ($values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with $values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: mcpgate-store
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        {{- include "mcpgate.podSecurityContext" . | nindent 8 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $field := list "affinity" "nodeSelector" "priorityClassName" "tolerations" }}
      {{- with index $values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      containers:
        - name: store
          image: {{ quote $image }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          # The password is trimmed, as the gateway trims it. An empty one would let anyone in. Half of the memory is kept
          # for the process that rewrites the append-only file.
          command:
            - sh
            - -ec
            - |
              password=$(printf '%s\n' "$PASSWORD" | sed 's/^[[:space:]]*//; s/[[:space:]]*$//')
              exec valkey-server --requirepass "${password:?must not be empty}" \
                --dir /data --save '' --appendonly yes --appendfsync always \
                --maxmemory $((MEMORY_LIMIT / 2)) --maxmemory-policy noeviction
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {{ (include "mcpgate.store" . | fromJson).password | toJson }}
            - name: MEMORY_LIMIT
              valueFrom:
                resourceFieldRef: {resource: limits.memory, divisor: "1"}
          ports:
            - {name: redis, containerPort: 6379, protocol: TCP}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources:
            {{- toYaml $resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $values.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ $values.storageSize | default "2Gi" | quote }}}
{{- end }}
