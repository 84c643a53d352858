version: "1.0"
type: httpv1
pdp:
  http: {url: "http://localhost:9000", timeout: 30, insecure_skip_verify: false}
  claim_mapping: mpe
  context: {include_args: true, include_operation: true}
