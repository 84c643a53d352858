apiVersion: v2
name: mcpgate
description: Decides who may use which MCP tool, prompt and resource
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [mcp, authorization, gateway]
annotations:
  artifacthub.io/license: Apache-2.0
