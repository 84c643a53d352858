---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: mcpjwtauths.mcpgate.dev
spec:
  group: mcpgate.dev
  names:
    categories:
    - mcpgate
    kind: McpJwtAuth
    plural: mcpjwtauths
    shortNames:
    - mcpauth
    singular: mcpjwtauth
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.issuer
      name: Issuer
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: ResolvedRefs
      type: string
    - jsonPath: .status.conditions[?(@.type=="Enforced")].status
      name: Enforced
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An issuer whose tokens routes may accept.
        properties:
          spec:
            description: An issuer whose tokens routes may accept.
            properties:
              algorithms:
                description: 'Default: RS256.'
                items:
                  description: A JWS signature algorithm.
                  enum:
                  - RS256
                  - RS384
                  - RS512
                  - PS256
                  - PS384
                  - PS512
                  - ES256
                  - ES384
                  - ES512
                  - EdDSA
                  type: string
                minItems: 1
                nullable: true
                type: array
              allowInsecureHttp:
                description: Lets key and introspection URLs be plain http outside loopback.
                nullable: true
                type: boolean
              allowTokenForwarding:
                description: Whether other namespaces' routes may use passthrough or tokenExchange on its tokens.
                nullable: true
                type: boolean
              allowedNamespaces:
                description: Other namespaces whose routes may use this issuer, or "*".
                items:
                  type: string
                type: array
              audiences:
                description: 'Accepted aud values. Left out: aud must be the route''s own public URL.'
                items:
                  type: string
                minItems: 1
                nullable: true
                type: array
              bearerSecretRef:
                description: A bearer token to send with requests for the discovery document and the keys.
                nullable: true
                properties:
                  key:
                    minLength: 1
                    type: string
                  name:
                    minLength: 1
                    type: string
                required:
                - key
                - name
                type: object
                x-kubernetes-preserve-unknown-fields: true
              clientIds:
                description: 'For issuers that send no aud: client_id or azp must be one of these.'
                items:
                  type: string
                minItems: 1
                nullable: true
                type: array
              clockSkewSeconds:
                description: 'Default: 30.'
                maximum: 300
                minimum: 0
                nullable: true
                type: integer
              discoveryUrl:
                description: 'A discovery document. With neither this nor jwks: OIDC, then RFC 8414 discovery from issuer.'
                nullable: true
                type: string
              groupClaims:
                description: 'Claims that hold groups, each a literal name first, else a dotted path. Default: groups.'
                items:
                  type: string
                nullable: true
                type: array
              introspection:
                description: An RFC 7662 endpoint, for opaque tokens.
                nullable: true
                properties:
                  clientId:
                    minLength: 1
                    type: string
                  clientSecretRef:
                    description: A key of a Secret in the same namespace.
                    properties:
                      key:
                        minLength: 1
                        type: string
                      name:
                        minLength: 1
                        type: string
                    required:
                    - key
                    - name
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  url:
                    type: string
                required:
                - clientId
                - clientSecretRef
                - url
                type: object
                x-kubernetes-preserve-unknown-fields: true
              issuer:
                description: The iss claim, compared byte for byte. May be left out if discoveryUrl is given.
                minLength: 1
                nullable: true
                type: string
              jwks:
                description: Where the issuer's keys come from.
                nullable: true
                properties:
                  inline:
                    description: A JWKS document as JSON text.
                    nullable: true
                    type: string
                  secretRef:
                    description: A key of a Secret in the same namespace.
                    nullable: true
                    properties:
                      key:
                        minLength: 1
                        type: string
                      name:
                        minLength: 1
                        type: string
                    required:
                    - key
                    - name
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  uri:
                    nullable: true
                    type: string
                type: object
                x-kubernetes-validations:
                - message: give exactly one of uri, inline and secretRef
                  rule: '(has(self.uri) ? 1 : 0) + (has(self.inline) ? 1 : 0) + (has(self.secretRef) ? 1 : 0) == 1'
                x-kubernetes-preserve-unknown-fields: true
              jwksCacheSeconds:
                description: 'Default: 900.'
                maximum: 604800
                minimum: 0
                nullable: true
                type: integer
              login:
                description: |-
                  Makes the gateway the authorization server of this issuer's routes, so that MCP clients need not register at the
                  issuer. In a cluster it needs a store.
                nullable: true
                properties:
                  accessTokenSeconds:
                    description: 'How long the gateway''s access tokens last. Default: 900.'
                    maximum: 86400
                    minimum: 1
                    nullable: true
                    type: integer
                  clientId:
                    description: |-
                      The gateway's OpenID client at the issuer. Its redirect URI is /.well-known/mcpgate/callback/NAMESPACE/NAME on
                      the gateway's public URL.
                    minLength: 1
                    type: string
                  clientSecretRef:
                    description: 'Left out: the gateway is a public client.'
                    nullable: true
                    properties:
                      key:
                        minLength: 1
                        type: string
                      name:
                        minLength: 1
                        type: string
                    required:
                    - key
                    - name
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  extraParameters:
                    additionalProperties:
                      type: string
                    description: More parameters for the issuer's authorization endpoint, such as Google's access_type.
                    type: object
                  redirectHosts:
                    description: If present, clients may redirect only to these hosts and to loopback.
                    items:
                      type: string
                    nullable: true
                    type: array
                  scopes:
                    description: 'Asked of the issuer at every login. Default: openid, profile, email and offline_access.'
                    items:
                      type: string
                    maxItems: 32
                    minItems: 1
                    nullable: true
                    type: array
                required:
                - clientId
                type: object
                x-kubernetes-preserve-unknown-fields: true
              subjectClaims:
                description: 'Claims that may name the caller. The first that a token has is its subject. Default: sub.'
                items:
                  type: string
                maxItems: 8
                minItems: 1
                nullable: true
                type: array
              tls:
                description: How to verify a server's certificate.
                nullable: true
                properties:
                  caSecretRef:
                    description: PEM certificates that replace the system's roots.
                    nullable: true
                    properties:
                      key:
                        minLength: 1
                        type: string
                      name:
                        minLength: 1
                        type: string
                    required:
                    - key
                    - name
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                type: object
                x-kubernetes-preserve-unknown-fields: true
            type: object
            x-kubernetes-validations:
            - message: give issuer or discoveryUrl
              rule: has(self.issuer) || has(self.discoveryUrl)
            x-kubernetes-preserve-unknown-fields: true
          status:
            description: What the operator last saw.
            properties:
              conditions:
                description: Accepted, ResolvedRefs, Enforced and Ready.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The generation that the conditions describe; -1 until an operator has seen the resource.
                format: int64
                type: integer
            type: object
            default:
              observedGeneration: -1
        required:
        - spec
        title: McpJwtAuth
        type: object
        x-kubernetes-preserve-unknown-fields: true
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: mcproutes.mcpgate.dev
spec:
  group: mcpgate.dev
  names:
    categories:
    - mcpgate
    kind: McpRoute
    plural: mcproutes
    shortNames:
    - mcprt
    singular: mcproute
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.held.path
      name: Path
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: ResolvedRefs
      type: string
    - jsonPath: .status.conditions[?(@.type=="Enforced")].status
      name: Enforced
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A path on the gateway and the servers behind it.
        properties:
          spec:
            description: A path on the gateway and the servers behind it.
            properties:
              allowUnauthenticated:
                description: Admits callers without a token, on a gateway started with --allow-unauthenticated. Policies still decide.
                nullable: true
                type: boolean
              allowedOrigins:
                description: 'Origins of web pages that may call the route. Default: none.'
                items:
                  type: string
                type: array
              authRefs:
                description: The McpJwtAuth resources whose tokens are accepted.
                items:
                  description: Another mcpgate resource.
                  properties:
                    name:
                      minLength: 1
                      type: string
                    namespace:
                      description: 'Default: the namespace of the resource that refers to it.'
                      minLength: 1
                      nullable: true
                      type: string
                  required:
                  - name
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                maxItems: 32
                minItems: 1
                nullable: true
                type: array
              backends:
                items:
                  description: A server behind the route.
                  properties:
                    claimHeaders:
                      additionalProperties:
                        type: string
                      description: Header name to claim name. The client's own copies of these headers are removed.
                      type: object
                    credentials:
                      description: 'What the gateway presents to the backend. Default: nothing.'
                      nullable: true
                      properties:
                        bearerSecretRef:
                          description: A key of a Secret in the same namespace.
                          nullable: true
                          properties:
                            key:
                              minLength: 1
                              type: string
                            name:
                              minLength: 1
                              type: string
                          required:
                          - key
                          - name
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        header:
                          description: A header whose value comes from a Secret.
                          nullable: true
                          properties:
                            name:
                              type: string
                            secretRef:
                              description: A key of a Secret in the same namespace.
                              properties:
                                key:
                                  minLength: 1
                                  type: string
                                name:
                                  minLength: 1
                                  type: string
                              required:
                              - key
                              - name
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                          required:
                          - name
                          - secretRef
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        oauth:
                          description: Sends the token of the caller's own account, which they connect once. It needs login on the route's McpJwtAuth.
                          nullable: true
                          properties:
                            allowInsecureHttp:
                              description: Lets the URLs be plain http outside loopback.
                              nullable: true
                              type: boolean
                            authorizationUrl:
                              description: With tokenUrl, in place of issuer.
                              nullable: true
                              type: string
                            clientId:
                              minLength: 1
                              type: string
                            clientSecretRef:
                              description: Leave it out for a public client.
                              nullable: true
                              properties:
                                key:
                                  minLength: 1
                                  type: string
                                name:
                                  minLength: 1
                                  type: string
                              required:
                              - key
                              - name
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            extraParameters:
                              additionalProperties:
                                type: string
                              description: Added to the authorization request.
                              type: object
                            issuer:
                              description: The backend's authorization server, whose endpoints are found by discovery.
                              nullable: true
                              type: string
                            resource:
                              description: 'The resource parameter (RFC 8707). Default: none is sent.'
                              nullable: true
                              type: string
                            scopes:
                              items:
                                type: string
                              type: array
                            tls:
                              description: How to verify a server's certificate.
                              nullable: true
                              properties:
                                caSecretRef:
                                  description: PEM certificates that replace the system's roots.
                                  nullable: true
                                  properties:
                                    key:
                                      minLength: 1
                                      type: string
                                    name:
                                      minLength: 1
                                      type: string
                                  required:
                                  - key
                                  - name
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            tokenUrl:
                              nullable: true
                              type: string
                          required:
                          - clientId
                          type: object
                          x-kubernetes-validations:
                          - message: give either issuer, or both authorizationUrl and tokenUrl
                            rule: has(self.issuer) != has(self.tokenUrl) && has(self.authorizationUrl) == has(self.tokenUrl)
                          x-kubernetes-preserve-unknown-fields: true
                        passthrough:
                          description: Sends the caller's own token.
                          nullable: true
                          type: boolean
                        tokenExchange:
                          description: Trades the caller's token for one of the backend's (RFC 8693).
                          nullable: true
                          properties:
                            allowInsecureHttp:
                              description: Lets the URL be plain http outside loopback.
                              nullable: true
                              type: boolean
                            audience:
                              nullable: true
                              type: string
                            clientId:
                              minLength: 1
                              type: string
                            clientSecretRef:
                              description: A key of a Secret in the same namespace.
                              properties:
                                key:
                                  minLength: 1
                                  type: string
                                name:
                                  minLength: 1
                                  type: string
                              required:
                              - key
                              - name
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            resource:
                              nullable: true
                              type: string
                            scopes:
                              items:
                                type: string
                              type: array
                            tls:
                              description: How to verify a server's certificate.
                              nullable: true
                              properties:
                                caSecretRef:
                                  description: PEM certificates that replace the system's roots.
                                  nullable: true
                                  properties:
                                    key:
                                      minLength: 1
                                      type: string
                                    name:
                                      minLength: 1
                                      type: string
                                  required:
                                  - key
                                  - name
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            url:
                              type: string
                          required:
                          - clientId
                          - clientSecretRef
                          - url
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                      type: object
                      x-kubernetes-validations:
                      - message: give only one of bearerSecretRef, header, passthrough, tokenExchange and oauth
                        rule: '(has(self.bearerSecretRef) ? 1 : 0) + (has(self.header) ? 1 : 0) + (has(self.tokenExchange) ? 1 : 0) + (has(self.oauth) ? 1 : 0) + (has(self.passthrough) && self.passthrough ? 1 : 0) <= 1'
                      x-kubernetes-preserve-unknown-fields: true
                    expose:
                      description: A static filter on the backend's own names. Policies can only narrow it.
                      nullable: true
                      properties:
                        exceptPrompts:
                          items:
                            type: string
                          nullable: true
                          type: array
                        exceptResources:
                          items:
                            type: string
                          nullable: true
                          type: array
                        exceptTools:
                          items:
                            type: string
                          nullable: true
                          type: array
                        listedOnly:
                          description: Refuses a tool or prompt that the backend does not list.
                          nullable: true
                          type: boolean
                        prompts:
                          description: 'Default: all.'
                          items:
                            type: string
                          nullable: true
                          type: array
                        resources:
                          description: 'Default: all.'
                          items:
                            type: string
                          nullable: true
                          type: array
                        tools:
                          description: 'Default: all.'
                          items:
                            type: string
                          nullable: true
                          type: array
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    forwardQuery:
                      description: Query parameters of the client's to pass on. Rules see them as request.query.
                      items:
                        type: string
                      maxItems: 64
                      type: array
                    headers:
                      description: The headers that a backend gets.
                      nullable: true
                      properties:
                        forward:
                          description: If given, only these of the client's headers pass, beside those of MCP, HTTP and tracing.
                          items:
                            type: string
                          maxItems: 64
                          nullable: true
                          type: array
                        set:
                          additionalProperties:
                            type: string
                          description: Header name to a fixed value, which replaces the client's.
                          maxProperties: 64
                          nullable: true
                          type: object
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    modes:
                      description: Which tools only read. A tool's mode is write unless this or its readOnlyHint says otherwise.
                      nullable: true
                      properties:
                        read:
                          description: Patterns of the backend's own tool names.
                          items:
                            type: string
                          type: array
                        trustAnnotations:
                          description: 'Whether readOnlyHint counts. Default: true.'
                          nullable: true
                          type: boolean
                        write:
                          description: Beats read and readOnlyHint.
                          items:
                            type: string
                          nullable: true
                          type: array
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    name:
                      maxLength: 63
                      minLength: 1
                      type: string
                    prefix:
                      description: 'Put before tool and prompt names. Default: none for one backend, "NAME_" for several. May be "".'
                      maxLength: 64
                      nullable: true
                      type: string
                    service:
                      description: A Service in the same namespace.
                      nullable: true
                      properties:
                        name:
                          minLength: 1
                          type: string
                        path:
                          description: 'Default: /mcp, or / on an Http route.'
                          nullable: true
                          type: string
                        port:
                          maximum: 65535
                          minimum: 1
                          type: integer
                        scheme:
                          description: 'Default: http.'
                          enum:
                          - http
                          - https
                          nullable: true
                          type: string
                      required:
                      - name
                      - port
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    tls:
                      description: How to verify a backend's certificate, and which certificate to show it.
                      nullable: true
                      properties:
                        caSecretRef:
                          description: PEM certificates that replace the system's roots.
                          nullable: true
                          properties:
                            key:
                              minLength: 1
                              type: string
                            name:
                              minLength: 1
                              type: string
                          required:
                          - key
                          - name
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        clientCertSecretRef:
                          description: A kubernetes.io/tls Secret in the same namespace, with the keys tls.crt and tls.key.
                          nullable: true
                          properties:
                            name:
                              minLength: 1
                              type: string
                          required:
                          - name
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    url:
                      nullable: true
                      type: string
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: give either service or url
                    rule: has(self.service) != has(self.url)
                  x-kubernetes-preserve-unknown-fields: true
                maxItems: 64
                minItems: 1
                type: array
              denial:
                description: How a denied call is answered.
                nullable: true
                properties:
                  explain:
                    description: Names the deciding rule or role to the caller.
                    nullable: true
                    type: boolean
                  httpStatus:
                    description: 'Default: 200.'
                    enum:
                    - 200
                    - 403
                    maximum: 65535
                    minimum: 0
                    nullable: true
                    type: integer
                type: object
                x-kubernetes-preserve-unknown-fields: true
              extraMethods:
                description: Methods outside the MCP specification to let through.
                items:
                  type: string
                type: array
              hostnames:
                description: 'Exact host names. Default: any.'
                items:
                  type: string
                maxItems: 64
                minItems: 1
                nullable: true
                type: array
              path:
                description: 'Default: /NAMESPACE/NAME/mcp.'
                maxLength: 1024
                nullable: true
                type: string
              protocol:
                description: 'Mcp, the default, or Http: a plain HTTP service under the path prefix, governed by http rules alone.'
                enum:
                - Mcp
                - Http
                nullable: true
                type: string
              publicUrl:
                description: 'The URL that clients use. Default: the gateway''s public URL plus path.'
                nullable: true
                type: string
              scopesSupported:
                description: Scopes named in the RFC 9728 document and the 401 challenge.
                items:
                  type: string
                type: array
            required:
            - backends
            type: object
            x-kubernetes-validations:
            - message: 'give either authRefs or allowUnauthenticated: true'
              rule: has(self.authRefs) != (has(self.allowUnauthenticated) && self.allowUnauthenticated)
            x-kubernetes-preserve-unknown-fields: true
          status:
            description: What the operator last saw.
            properties:
              conditions:
                description: Accepted, ResolvedRefs, Enforced and Ready.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              held:
                description: 'Of a route: the address that it holds against routes created or edited later.'
                nullable: true
                properties:
                  hostnames:
                    description: 'Left out: any host.'
                    items:
                      type: string
                    type: array
                  path:
                    type: string
                  protocol:
                    description: An Http route also holds everything under its path.
                    enum:
                    - Mcp
                    - Http
                    type: string
                required:
                - path
                - protocol
                type: object
              observedGeneration:
                description: The generation that the conditions describe; -1 until an operator has seen the resource.
                format: int64
                type: integer
            type: object
            default:
              observedGeneration: -1
        required:
        - spec
        title: McpRoute
        type: object
        x-kubernetes-preserve-unknown-fields: true
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: mcpauthpolicies.mcpgate.dev
spec:
  group: mcpgate.dev
  names:
    categories:
    - mcpgate
    kind: McpAuthPolicy
    plural: mcpauthpolicies
    shortNames:
    - mcppol
    singular: mcpauthpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.routes
      name: Routes
      type: integer
    - jsonPath: .spec.enforcement
      name: Enforcement
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: ResolvedRefs
      type: string
    - jsonPath: .status.conditions[?(@.type=="Enforced")].status
      name: Enforced
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Who may use which tools, prompts and resources.
        properties:
          spec:
            description: Who may use which tools, prompts and resources. One deny wins; otherwise one allow is enough.
            properties:
              cedar:
                description: Policies in the Cedar language.
                nullable: true
                properties:
                  entities:
                    description: Static entities, as JSON text.
                    nullable: true
                    type: string
                  policies:
                    description: Each holds one or more statements.
                    items:
                      type: string
                    type: array
                required:
                - policies
                type: object
                x-kubernetes-preserve-unknown-fields: true
              enforcement:
                description: 'Enforce, the default, or DryRun: no answer changes, and audit and metrics show what would.'
                enum:
                - Enforce
                - DryRun
                nullable: true
                type: string
              http:
                description: Conditions on the HTTP request.
                nullable: true
                properties:
                  rules:
                    description: CEL expressions. One must be true, or the answer is 403.
                    items:
                      type: string
                    minItems: 1
                    type: array
                required:
                - rules
                type: object
                x-kubernetes-preserve-unknown-fields: true
              namespaces:
                description: Narrows a Cluster policy to the routes of these namespaces.
                items:
                  type: string
                minItems: 1
                nullable: true
                type: array
              pdp:
                description: An external decision point, asked by POST to URL/decision.
                nullable: true
                properties:
                  cacheSeconds:
                    description: 'How long an answer is reused. Default: 0.'
                    maximum: 86400
                    minimum: 0
                    nullable: true
                    type: integer
                  claimMapping:
                    description: 'The names of the principal''s fields: standard, the default, or mpe.'
                    enum:
                    - standard
                    - mpe
                    nullable: true
                    type: string
                  grants:
                    description: 'False: it can only veto. Default: true, but false in a Cluster policy.'
                    nullable: true
                    type: boolean
                  includeArgs:
                    description: Sends the call's arguments as context.mcp.args.
                    nullable: true
                    type: boolean
                  includeOperation:
                    description: Sends feature, operation and resource_id in context.mcp.
                    nullable: true
                    type: boolean
                  timeoutSeconds:
                    description: 'Default: 30.'
                    maximum: 300
                    minimum: 1
                    nullable: true
                    type: integer
                  tls:
                    description: How to verify the decision point's certificate.
                    nullable: true
                    properties:
                      caSecretRef:
                        description: PEM certificates that replace the system's roots.
                        nullable: true
                        properties:
                          key:
                            minLength: 1
                            type: string
                          name:
                            minLength: 1
                            type: string
                        required:
                        - key
                        - name
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      insecureSkipVerify:
                        description: Accepts any certificate. For development only.
                        nullable: true
                        type: boolean
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  url:
                    type: string
                required:
                - url
                type: object
                x-kubernetes-preserve-unknown-fields: true
              roles:
                description: Roles, taken from a claim, and the tools that each may call.
                nullable: true
                properties:
                  claim:
                    description: A literal claim name first, else a dotted path. It holds a string, a space-separated string or an array.
                    minLength: 1
                    type: string
                  definitions:
                    items:
                      description: The tools of one role.
                      properties:
                        allowTools:
                          description: 'Left out: every tool.'
                          items:
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        denyTools:
                          description: Taken out of this role's tools. Another role or rule may still allow them.
                          items:
                            type: string
                          nullable: true
                          type: array
                        name:
                          maxLength: 253
                          minLength: 1
                          type: string
                      required:
                      - name
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    maxItems: 1000
                    type: array
                  mapping:
                    additionalProperties:
                      type: string
                    description: Claim value to role name.
                    maxProperties: 1000
                    type: object
                required:
                - claim
                - mapping
                type: object
                x-kubernetes-preserve-unknown-fields: true
              rules:
                items:
                  description: A rule matches when all of its fields do; within a list, one entry is enough.
                  properties:
                    backends:
                      description: Names of the route's backends.
                      items:
                        type: string
                      minItems: 1
                      nullable: true
                      type: array
                    effect:
                      enum:
                      - allow
                      - deny
                      type: string
                    modes:
                      items:
                        enum:
                        - read
                        - write
                        type: string
                      minItems: 1
                      nullable: true
                      type: array
                    name:
                      description: Shown in audit records and by explain.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    prompts:
                      description: Patterns of prompt names, as for tools.
                      items:
                        type: string
                      minItems: 1
                      nullable: true
                      type: array
                    resources:
                      description: Patterns of URIs. * stops at a slash, ** at nothing; a lone * matches all.
                      items:
                        type: string
                      minItems: 1
                      nullable: true
                      type: array
                    scopes:
                      description: The token must hold all of them.
                      items:
                        type: string
                      minItems: 1
                      nullable: true
                      type: array
                    stepUp:
                      description: A caller who lacks only the scopes sees the item, and a call gets 403 insufficient_scope.
                      nullable: true
                      type: boolean
                    subjects:
                      description: '"*", or user:, group:, role: or client: followed by a pattern.'
                      items:
                        type: string
                      minItems: 1
                      type: array
                    tools:
                      description: Patterns of tool names as the client sees them. * stops at a dot, ** at nothing; a lone * matches all.
                      items:
                        type: string
                      minItems: 1
                      nullable: true
                      type: array
                    when:
                      description: A CEL expression.
                      nullable: true
                      type: string
                  required:
                  - effect
                  - subjects
                  type: object
                  x-kubernetes-validations:
                  - message: give tools, prompts, resources or when
                    rule: has(self.tools) || has(self.prompts) || has(self.resources) || has(self.when)
                  x-kubernetes-preserve-unknown-fields: true
                maxItems: 50000
                type: array
              scope:
                description: 'Namespace, the default, or Cluster: routes of every namespace. Cluster works in the install namespace only.'
                enum:
                - Namespace
                - Cluster
                nullable: true
                type: string
              selector:
                description: Selects routes by their labels.
                minProperties: 1
                nullable: true
                properties:
                  matchExpressions:
                    items:
                      description: A condition on one label.
                      properties:
                        key:
                          type: string
                        operator:
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    minItems: 1
                    nullable: true
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    minProperties: 1
                    nullable: true
                    type: object
                type: object
                x-kubernetes-preserve-unknown-fields: true
              targetRefs:
                description: 'The routes that the policy applies to. With neither this nor selector: every route in scope.'
                items:
                  description: Another mcpgate resource.
                  properties:
                    name:
                      minLength: 1
                      type: string
                    namespace:
                      description: 'Default: the namespace of the resource that refers to it.'
                      minLength: 1
                      nullable: true
                      type: string
                  required:
                  - name
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                minItems: 1
                nullable: true
                type: array
            type: object
            x-kubernetes-validations:
            - message: give targetRefs or selector, not both
              rule: '!(has(self.targetRefs) && has(self.selector))'
            x-kubernetes-preserve-unknown-fields: true
          status:
            description: What the operator last saw.
            properties:
              conditions:
                description: Accepted, ResolvedRefs, Enforced and Ready.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The generation that the conditions describe; -1 until an operator has seen the resource.
                format: int64
                type: integer
              routes:
                description: 'Of a policy: how many routes it applies to.'
                format: int64
                nullable: true
                type: integer
            type: object
            default:
              observedGeneration: -1
        required:
        - spec
        title: McpAuthPolicy
        type: object
        x-kubernetes-preserve-unknown-fields: true
    served: true
    storage: true
    subresources:
      status: {}
