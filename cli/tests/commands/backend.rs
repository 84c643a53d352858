//! One loopback server that plays every backend and the decision point, and records what reaches it.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use serde_json::{Value, json};

#[derive(Default)]
pub struct State {
    /// The path of a backend, the field of a list, and an entry of it.
    pub items: Vec<(String, &'static str, Value)>,
    pub pdp_allows: bool,
    pub questions: Vec<Value>,
    /// How many calls, gets, reads and plain HTTP requests arrived.
    pub uses: usize,
    /// The head and the body of every request.
    pub requests: Vec<String>,
}

pub struct Backend {
    pub url: String,
    pub state: Arc<Mutex<State>>,
}

impl Backend {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let backend = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = Arc::clone(&backend.state);
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                let state = Arc::clone(&state);
                thread::spawn(move || while serve(&stream, &state).is_some() {});
            }
        });
        backend
    }

    /// Lists an item under its own name on the backend at `/NAME`.
    pub fn offer(&self, backend: &str, kind: &str, name: &str, read_only: bool) {
        let (field, entry) = match kind {
            "tool" => ("tools", json!({"name": name, "inputSchema": {}, "annotations": {"readOnlyHint": read_only}})),
            "prompt" => ("prompts", json!({"name": name})),
            _ => ("resources", json!({"name": "r", "uri": name})),
        };
        let (item, items) = ((format!("/{backend}"), field, entry), &mut self.state.lock().unwrap().items);
        items.extend((!items.contains(&item)).then_some(item));
    }
}

fn serve(mut stream: &TcpStream, state: &Mutex<State>) -> Option<()> {
    let mut reader = BufReader::new(stream);
    let head: Vec<String> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body).ok()?;
    let path = head.first()?.split(' ').nth(1)?;
    state.lock().unwrap().requests.push(format!("{}\n{}", head.join("\n"), String::from_utf8_lossy(&body)));
    let (status, body) =
        match answer(path, serde_json::from_slice(&body).unwrap_or_default(), &mut state.lock().unwrap()) {
            Some(body) => ("200 OK", body.to_string()),
            None => ("202 Accepted", String::new()),
        };
    let response = format!(
        "HTTP/1.1 {status}\r\ncontent-type: application/json\r\nmcp-session-id: s\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).ok()
}

fn answer(path: &str, message: Value, state: &mut State) -> Option<Value> {
    if path == "/decision" {
        state.questions.push(message);
        return Some(json!({"allow": state.pdp_allows}));
    }
    let result = match message["method"].as_str().unwrap_or_default() {
        "initialize" => json!({
            "protocolVersion": "2025-11-25",
            "capabilities": {"tools": {}, "prompts": {}, "resources": {}},
            "serverInfo": {"name": "backend", "version": "1"},
        }),
        "notifications/initialized" => return None,
        "resources/templates/list" => json!({"resourceTemplates": []}),
        "ping" => json!({}),
        method => match method.strip_suffix("/list") {
            Some(field) => {
                let own = state.items.iter().filter(|(owner, kind, _)| owner == path && *kind == field);
                json!({field: own.map(|(.., entry)| entry).collect::<Vec<_>>()})
            }
            None => {
                state.uses += usize::from(!method.is_empty() || path.matches('/').count() > 1);
                json!({"content": [], "messages": [], "contents": []})
            }
        },
    };
    Some(json!({"jsonrpc": "2.0", "id": message["id"], "result": result}))
}
