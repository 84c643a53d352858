# Claims on the principal and the context, arguments on the resource and the context, and both together.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: toolhive}
spec:
  issuer: https://id.example.com
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: toolhive}
spec:
  authRefs: [{name: toolhive}]
  backends:
  - {name: toolhive, url: "http://127.0.0.1:3001/mcp"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: toolhive}
spec:
  targetRefs: [{name: toolhive}]
  cedar:
    policies:
    - |
      permit(principal, action == Action::"call_tool", resource == Tool::"profile")
      when { principal.claim_name == "John Doe" };
    - |
      permit(principal, action == Action::"call_tool", resource == Tool::"settings")
      when { context.claim_name == "John Doe" };
    - |
      permit(principal, action == Action::"call_tool", resource == Tool::"calculator")
      when { resource.arg_operation == "add" || resource.arg_operation == "subtract" };
    - |
      permit(principal, action == Action::"call_tool", resource == Tool::"weather")
      when { resource.arg_location == "New York" || resource.arg_location == "London" };
    - |
      permit(principal, action == Action::"call_tool", resource == Tool::"forecast")
      when { context.arg_location == "New York" || context.arg_location == "London" };
    - |
      permit(principal, action == Action::"call_tool", resource == Tool::"sensitive_data")
      when { principal.claim_roles.contains("data_analyst") &&
             resource.arg_data_level <= principal.claim_clearance_level };
    - |
      permit(principal, action == Action::"call_tool", resource == Tool::"search")
      when { resource has arg_filters_present };
