-- Argo CD's health check for McpJwtAuth, McpRoute and McpAuthPolicy.
local status = obj.status or {}
local conditions = {}
for _, condition in ipairs(status.conditions or {}) do
  conditions[condition.type] = condition
end

local ready = conditions.Ready
if ready == nil or status.observedGeneration ~= obj.metadata.generation then
  return { status = "Progressing", message = "the operator has not seen this generation yet" }
end
if ready.status == "True" then
  return { status = "Healthy", message = ready.message }
end
-- A missing reference may be a later object of the same sync, so it is not a failure.
if conditions.Accepted.status == "False" or ready.reason == "GatewayRejected" then
  return { status = "Degraded", message = ready.message }
end
return { status = "Progressing", message = ready.message }
