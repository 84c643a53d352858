package decision

import rego.v1

default allow := false

groups := object.get(input.principal, "groups", object.get(input.principal, "mgroups", []))

allow if {
	input.operation == "mcp:tool:call"
	input.resource == "mrn:mcp:main:tool:count"
	"staff" in groups
}

allow if {
	input.context.mcp.resource_id == "echo"
	object.get(input.context.mcp, ["args", "message"], "") != "forbidden"
}

allow if {
	input.resource == "mrn:mcp:main:tool:secret"
	"admin" in input.principal.mroles
}
