package main

import (
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"os"
	"path"
	"strconv"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// arguments holds the arguments of all the recorder's tools.
type arguments struct {
	Force   bool    `json:"force"`
	Amount  int     `json:"amount"`
	Rate    float64 `json:"rate"`
	IDs     []int   `json:"ids"`
	Options struct {
		Force bool `json:"force"`
	} `json:"options"`
}

// newRecorder is the twin of e2e/wire/python/recorder.py: it appends what it acts on to a file, as JSON lines.
func newRecorder(file string) *mcp.Server {
	server := mcp.NewServer(&mcp.Implementation{Name: "recorder", Version: "1"}, nil)
	record := func(action string, value any) error {
		log, err := os.OpenFile(file, os.O_APPEND|os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(json.NewEncoder(log).Encode(map[string]any{"action": action, "value": value}), log.Close())
	}

	// These handlers decode their own arguments with encoding/json, which matches keys in any case.
	for name, value := range map[string]func(arguments) any{
		"delete": func(in arguments) any { return in.Force },
		"pay":    func(in arguments) any { return in.Amount },
		"sample": func(in arguments) any { return in.Rate },
		"stop":   func(in arguments) any { return in.IDs },
		"deploy": func(in arguments) any { return in.Options.Force },
		"secret": func(arguments) any { return nil },
		"report": func(arguments) any { return "read" },
	} {
		annotations := &mcp.ToolAnnotations{ReadOnlyHint: name == "report"}
		tool := &mcp.Tool{Name: name, InputSchema: map[string]any{"type": "object"}, Annotations: annotations}
		server.AddTool(tool, func(_ context.Context, request *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
			var in arguments
			if err := json.Unmarshal(request.Params.Arguments, &in); err != nil {
				return nil, err
			}
			return text("done"), record(name, value(in))
		})
	}

	server.AddPrompt(&mcp.Prompt{Name: "plan"}, func(_ context.Context, request *mcp.GetPromptRequest) (*mcp.GetPromptResult, error) {
		force, err := strconv.ParseBool(request.Params.Arguments["force"])
		if err != nil {
			return nil, err
		}
		return &mcp.GetPromptResult{Messages: []*mcp.PromptMessage{}}, record("plan", force)
	})

	for _, template := range []string{"file:///{+path}", "https://h.example/{+path}"} {
		resource := &mcp.ResourceTemplate{Name: template, URITemplate: template}
		server.AddResourceTemplate(resource, func(_ context.Context, request *mcp.ReadResourceRequest) (*mcp.ReadResourceResult, error) {
			uri, err := url.Parse(request.Params.URI)
			if err != nil {
				return nil, err
			}
			return contents(request.Params.URI, "done"), record("read", path.Clean(uri.Path))
		})
	}
	return server
}
