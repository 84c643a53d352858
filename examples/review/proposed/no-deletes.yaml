# A new deny, on trial.
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: no-deletes}
spec:
  targetRefs: [{name: github}]
  enforcement: DryRun
  rules:
  - {name: no-deletes, effect: deny, subjects: ["*"], tools: ["delete_*"]}
