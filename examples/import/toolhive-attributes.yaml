version: "1.0"
type: cedarv1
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
  entities_json: "[]"
