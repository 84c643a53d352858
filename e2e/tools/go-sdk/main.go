// A client and two servers on the official Go SDK, for the wire suite.
//
//	go-sdk client URL TOKEN auto|legacy
//	go-sdk server PORT NAME stateless|sessions
//	go-sdk recorder PORT FILE
package main

import (
	"log"
	"net/http"
	"os"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

func main() {
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 4 && args[0] == "client":
		err = runClient(args[1], args[2], args[3] == "legacy")
	case len(args) == 4 && args[0] == "server":
		err = serve(args[1], newServer(args[2]), args[3] == "stateless")
	case len(args) == 3 && args[0] == "recorder":
		err = serve(args[1], newRecorder(args[2]), true)
	default:
		log.Fatal("usage: go-sdk client URL TOKEN MODE | server PORT NAME MODE | recorder PORT FILE")
	}
	if err != nil {
		log.Fatal(err)
	}
}

// serve answers on loopback. The SDK speaks 2026-07-28 only if it is stateless.
func serve(port string, server *mcp.Server, stateless bool) error {
	options := &mcp.StreamableHTTPOptions{Stateless: stateless, PropagateRequestCancellation: true}
	http.Handle("/mcp", mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, options))
	return http.ListenAndServe("127.0.0.1:"+port, nil)
}

func text(content string) *mcp.CallToolResult {
	return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: content}}}
}

func contents(uri, content string) *mcp.ReadResourceResult {
	return &mcp.ReadResourceResult{Contents: []*mcp.ResourceContents{{URI: uri, Text: content}}}
}
