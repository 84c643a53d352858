{{/*
Namespaced objects have fixed names, because a namespace holds one install. Cluster-wide ones carry the namespace.
Templates that take a component are called with (list $ "gateway") or (list $ "operator").
*/}}
{{- define "mcpgate.clusterName" -}}
mcpgate-{{ .Release.Namespace }}
{{- end }}

{{- define "mcpgate.selector" -}}
app.kubernetes.io/name: mcpgate
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{- define "mcpgate.labels" -}}
{{- $ := index . 0 -}}
{{ include "mcpgate.selector" . }}
app.kubernetes.io/instance: {{ $.Release.Name | quote }}
app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $.Release.Service }}
{{- end }}

{{- define "mcpgate.metadata" -}}
name: mcpgate-{{ index . 1 }}
namespace: {{ (index . 0).Release.Namespace | quote }}
labels:
  {{- include "mcpgate.labels" . | nindent 2 }}
{{- end }}

{{- define "mcpgate.publicUrl" -}}
{{- $scheme := ternary "https" "http" (not (empty .Values.gateway.tlsSecretName)) }}
{{- $port := printf ":%d" (int .Values.gateway.service.port) }}
{{- if has (print $scheme $port) (list "http:80" "https:443") }}{{ $port = "" }}{{ end }}
{{- .Values.publicUrl | default (printf "%s://mcpgate-gateway.%s.svc%s" $scheme .Release.Namespace $port) }}
{{- end }}

{{/* A JSON list: the given hosts, else the host of publicUrl unless it is an IP address. Called with (list $ hosts). */}}
{{- define "mcpgate.hosts" -}}
{{- $host := (urlParse (index . 0).Values.publicUrl).hostname | lower }}
{{- if regexMatch "^[0-9.]+$|:" $host }}{{ $host = "" }}{{ end }}
{{- index . 1 | default (compact (list $host)) | toJson }}
{{- end }}

{{/* A JSON list: the install namespace and watchNamespaces. */}}
{{- define "mcpgate.namespaces" -}}
{{- prepend (.Values.watchNamespaces | default list) .Release.Namespace | uniq | toJson }}
{{- end }}

{{/* OpenShift gives each namespace a range of ids, and refuses a pod that names one outside it. */}}
{{- define "mcpgate.podSecurityContext" -}}
{{- $id := .Values.userId | default "auto" }}
{{- if eq (toString $id) "auto" }}
{{- $id = ternary "platform" 65532 (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}
{{- end -}}
runAsNonRoot: true
{{- if ne (toString $id) "platform" }}
runAsUser: {{ int64 $id }}
runAsGroup: {{ int64 $id }}
fsGroup: {{ int64 $id }}
{{- end }}
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* A Deployment's spec, from its selector down to its pod's settings. */}}
{{- define "mcpgate.deployment" -}}
{{- $ := index . 0 }}
{{- $component := index . 1 }}
{{- $values := index $.Values $component -}}
selector:
  matchLabels:
    {{- include "mcpgate.selector" . | nindent 4 }}
strategy:
  type: RollingUpdate
  rollingUpdate: {maxSurge: 25%, maxUnavailable: 0}
template:
  metadata:
    labels:
      {{- merge (include "mcpgate.labels" . | fromYaml) $values.podLabels | toYaml | nindent 6 }}
    {{- with $values.podAnnotations }}
    annotations:
      {{- toYaml . | nindent 6 }}
    {{- end }}
  spec:
    serviceAccountName: mcpgate-{{ $component }}
    enableServiceLinks: false
    securityContext:
      {{- include "mcpgate.podSecurityContext" $ | nindent 6 }}
    {{- with $.Values.image.pullSecrets }}
    imagePullSecrets:
      {{- toYaml . | nindent 6 }}
    {{- end }}
    {{- range $field := list "affinity" "nodeSelector" "priorityClassName" "tolerations" "topologySpreadConstraints" }}
    {{- with index $values $field }}
    {{- dict $field . | toYaml | nindent 4 }}
    {{- end }}
    {{- end }}
    {{- if not $values.topologySpreadConstraints }}
    topologySpreadConstraints:
      {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
      - topologyKey: {{ . }}
        maxSkew: 1
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            {{- include "mcpgate.selector" (list $ $component) | nindent 12 }}
      {{- end }}
    {{- end }}
{{- end }}

{{/* What both containers share. */}}
{{- define "mcpgate.container" -}}
{{- $ := index . 0 }}
{{- /* Helm reads every number in a values file as a float. */}}
{{- $tag := $.Values.image.tag }}
{{- if kindIs "float64" $tag }}{{ $tag = int64 $tag }}{{ end -}}
name: {{ index . 1 }}
image: {{ printf "%s:%s" $.Values.image.repository ($tag | toString | default $.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $.Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
readinessProbe:
  httpGet: {path: /readyz, port: admin}
  periodSeconds: 2
  timeoutSeconds: 2
livenessProbe:
  httpGet: {path: /healthz, port: admin}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- with (index $.Values (index . 1)).resources }}
resources:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "mcpgate.anyAddress" -}}
{{ ternary "[::]" "0.0.0.0" .Values.ipv6 }}
{{- end }}
