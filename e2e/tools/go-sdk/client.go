package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// order is one line of input, as e2e/wire/lib/clients.mjs writes it.
type order struct {
	Do, Name, URI string
	Args          map[string]any
	Cancel        bool
}

// bearer is an HTTP transport that adds a token.
type bearer string

func (token bearer) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.Header.Set("Authorization", "Bearer "+string(token))
	return http.DefaultTransport.RoundTrip(request)
}

// client is a session, with what its notifications have said.
type client struct {
	session *mcp.ClientSession

	mutex      sync.Mutex
	changes    int
	onProgress func(float64)
}

func (c *client) locked(action func()) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	action()
}

// runClient prints the revision that it agreed on, then answers each order on standard input with a line of JSON.
func runClient(url, token string, legacy bool) (err error) {
	ctx, c := context.Background(), &client{}
	sdk := mcp.NewClient(&mcp.Implementation{Name: "e2e", Version: "1"}, &mcp.ClientOptions{
		ElicitationHandler: func(context.Context, *mcp.ElicitRequest) (*mcp.ElicitResult, error) {
			return &mcp.ElicitResult{Action: "accept", Content: map[string]any{"name": "Ada"}}, nil
		},
		ToolListChangedHandler: func(context.Context, *mcp.ToolListChangedRequest) {
			c.locked(func() { c.changes++ })
		},
		ProgressNotificationHandler: func(_ context.Context, request *mcp.ProgressNotificationClientRequest) {
			c.locked(func() { c.onProgress(request.Params.Progress) })
		},
	})
	options := &mcp.ClientSessionOptions{}
	if legacy {
		options.ProtocolVersion = "2025-11-25"
	}
	transport := &mcp.StreamableClientTransport{Endpoint: url, HTTPClient: &http.Client{Transport: bearer(token)}}
	if c.session, err = sdk.Connect(ctx, transport, options); err != nil {
		return err
	}
	defer c.session.Close()

	input, output := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var answer any = c.session.InitializeResult().ProtocolVersion
	for {
		if err := output.Encode(answer); err != nil {
			return err
		}
		var next order
		if err := input.Decode(&next); err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		answer, err = c.obey(ctx, next)
		if refusal, ok := errors.AsType[*jsonrpc.Error](err); ok {
			answer = map[string]any{"error": refusal.Code}
		} else if err != nil {
			answer = map[string]any{"error": err.Error()}
		}
	}
}

func (c *client) obey(ctx context.Context, next order) (answer any, err error) {
	switch next.Do {
	case "tools":
		names := []string{}
		for tool, err := range c.session.Tools(ctx, nil) {
			if err != nil {
				return nil, err
			}
			names = append(names, tool.Name)
		}
		return names, nil
	case "read":
		result, err := c.session.ReadResource(ctx, &mcp.ReadResourceParams{URI: next.URI})
		if err != nil {
			return nil, err
		}
		return result.Contents[0].Text, nil
	case "changes":
		c.locked(func() { answer = c.changes })
		return answer, nil
	default:
		return c.call(ctx, next)
	}
}

func (c *client) call(ctx context.Context, next order) (answer any, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	progress := []float64{}
	c.locked(func() {
		c.onProgress = func(done float64) {
			progress = append(progress, done)
			if next.Cancel {
				cancel()
			}
		}
	})
	params := &mcp.CallToolParams{Name: next.Name, Arguments: next.Args}
	params.SetProgressToken(next.Name)
	result, err := c.session.CallTool(ctx, params)
	if ctx.Err() != nil {
		return map[string]any{"cancelled": true}, nil
	} else if err != nil {
		return nil, err
	}
	var parts []string
	for _, part := range result.Content {
		parts = append(parts, part.(*mcp.TextContent).Text)
	}
	c.locked(func() { answer = map[string]any{"text": strings.Join(parts, "\n"), "progress": progress} })
	return answer, nil
}
