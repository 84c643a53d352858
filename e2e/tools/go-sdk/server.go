package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/google/jsonschema-go/jsonschema"
	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// newServer has the tools and the resource of e2e/wire/python/server.py, so that the same checks fit both.
func newServer(name string) *mcp.Server {
	server := mcp.NewServer(&mcp.Implementation{Name: name, Version: "1"}, nil)
	var cancelled sync.Map

	type message struct {
		Message string `json:"message"`
	}
	echo := &mcp.Tool{Name: "echo", Annotations: &mcp.ToolAnnotations{ReadOnlyHint: true}}
	mcp.AddTool(server, echo, func(_ context.Context, _ *mcp.CallToolRequest, in message) (*mcp.CallToolResult, any, error) {
		return text(name + ": " + in.Message), nil, nil
	})
	mcp.AddTool(server, &mcp.Tool{Name: "secret"}, func(context.Context, *mcp.CallToolRequest, any) (*mcp.CallToolResult, any, error) {
		return text("the secret"), nil, nil
	})
	mcp.AddTool(server, &mcp.Tool{Name: "count"}, count)
	mcp.AddTool(server, &mcp.Tool{Name: "greet"}, greet)

	type label struct {
		Label string `json:"label"`
	}
	mcp.AddTool(server, &mcp.Tool{Name: "wait"}, func(ctx context.Context, request *mcp.CallToolRequest, in label) (*mcp.CallToolResult, any, error) {
		if err := report(ctx, request, 1); err != nil {
			return nil, nil, err
		}
		<-ctx.Done()
		cancelled.Store(in.Label, true)
		return nil, nil, ctx.Err()
	})
	mcp.AddTool(server, &mcp.Tool{Name: "cancellations"}, func(context.Context, *mcp.CallToolRequest, any) (*mcp.CallToolResult, any, error) {
		var labels []string
		for label := range cancelled.Range {
			labels = append(labels, label.(string))
		}
		return text(strings.Join(labels, ",")), nil, nil
	})

	today := &mcp.Resource{Name: "today", URI: "notes://" + name + "/today"}
	server.AddResource(today, func(context.Context, *mcp.ReadResourceRequest) (*mcp.ReadResourceResult, error) {
		return contents(today.URI, "the notes of "+name), nil
	})
	return server
}

func report(ctx context.Context, request *mcp.CallToolRequest, step int) error {
	progress := &mcp.ProgressNotificationParams{ProgressToken: request.Params.GetProgressToken(), Progress: float64(step)}
	return request.Session.NotifyProgress(ctx, progress)
}

func count(ctx context.Context, request *mcp.CallToolRequest, _ any) (*mcp.CallToolResult, any, error) {
	for step := 1; step <= 3; step++ {
		if err := report(ctx, request, step); err != nil {
			return nil, nil, err
		}
		time.Sleep(50 * time.Millisecond)
	}
	return text("counted"), nil, nil
}

// greet asks for a name, and insists on getting its request state back unchanged.
func greet(_ context.Context, request *mcp.CallToolRequest, _ any) (*mcp.CallToolResult, any, error) {
	const state = `{"asked":"who, é"}`
	answer, answered := request.Params.InputResponses["person"].(*mcp.ElicitResult)
	if !answered {
		schema := &jsonschema.Schema{Type: "object", Properties: map[string]*jsonschema.Schema{"name": {Type: "string"}}}
		question := &mcp.ElicitParams{Message: "Who is there?", RequestedSchema: schema}
		return &mcp.CallToolResult{InputRequests: mcp.InputRequestMap{"person": question}, RequestState: state}, nil, nil
	}
	if request.Params.RequestState != state {
		return nil, nil, errors.New("the request state has changed")
	}
	return text(fmt.Sprint("hello ", answer.Content["name"])), nil, nil
}
