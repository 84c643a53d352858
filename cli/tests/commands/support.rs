//! Runs the binary in a scratch folder, and talks to the gateways that it starts.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::Duration,
};

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_mcpgate");
const PATIENCE: Duration = Duration::from_secs(60);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

pub fn example(path: &str) -> String {
    repository().join("examples").join(path).to_str().unwrap().to_owned()
}

pub fn documents(yaml: &str) -> Vec<Value> {
    let all = yaml_serde::Deserializer::from_str(yaml).map(|document| Value::deserialize(document).unwrap());
    all.filter(|value| !value.is_null()).collect()
}

pub fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "mcpgate.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Output {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{self:?}"))
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.out.contains(text) || self.err.contains(text), "no {text:?} in\n{}{}", self.out, self.err);
        self
    }
}

/// A scratch folder in which commands run.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
        self
    }

    pub fn write_all(&self, name: &str, resources: &[Value]) -> &Self {
        self.write(name, json!({"kind": "List", "items": resources}).to_string())
    }

    fn command(&self, words: &str, more: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.args(words.split_whitespace()).args(more).current_dir(&self.0).env_remove("RUST_LOG");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// `words` is split at spaces, and `more` is not.
    pub fn run(&self, words: &str, more: &[&str]) -> Output {
        self.pipe(b"", words, more)
    }

    pub fn pipe(&self, input: &[u8], words: &str, more: &[&str]) -> Output {
        let mut child = self.command(words, more).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Output { code: output.status.code().unwrap_or_else(|| panic!("killed: {err}")), out, err }
    }

    pub fn token(&self, claims: &Value) -> String {
        self.run("token --claims", &[&claims.to_string()]).exits(0).out.trim().to_owned()
    }

    /// The spec of an McpJwtAuth that trusts [`Folder::token`].
    pub fn issuer(&self) -> Value {
        self.token(&json!({}));
        documents(&fs::read_to_string(self.path(".mcpgate/auth.yaml")).unwrap())[0]["spec"].take()
    }

    /// Starts a command that keeps running, and follows what it prints.
    pub fn spawn(&self, words: &str) -> Running {
        let mut child = self.command(words, &[]).spawn().unwrap();
        let (sender, lines) = mpsc::channel();
        let streams: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for (stream, sender) in streams.into_iter().zip([sender.clone(), sender]) {
            thread::spawn(move || {
                BufReader::new(stream).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
            });
        }
        Running { child, lines, address: String::new() }
    }

    pub fn serve(&self, flags: &str) -> Running {
        let mut running = self.spawn(&format!("serve --listen 127.0.0.1:0 --workers 1 {flags}"));
        let line = running.wait_for("serving address=");
        running.address = line.split("address=").nth(1).unwrap().split(' ').next().unwrap().to_owned();
        running
    }
}

pub struct Running {
    pub child: Child,
    lines: Receiver<String>,
    pub address: String,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

impl Running {
    /// The next line that holds the text.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        let mut passed = Vec::new();
        while let Ok(line) = self.lines.recv_timeout(PATIENCE) {
            if line.contains(text) {
                return line;
            }
            passed.push(line);
        }
        panic!("no {text:?} in {passed:#?}")
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]).status().unwrap().success()
        );
    }

    /// Opens a session, if the token is accepted.
    pub fn connect(&self, path: &str, token: Option<&str>) -> Client {
        let mut client = self.client(path, token);
        let hello = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}});
        let reply = client.rpc("initialize", hello);
        let session = reply.head.lines().find(|line| line.to_lowercase().starts_with("mcp-session-id:"));
        client.headers.extend(session.map(|line| format!("{line}\r\n")));
        client
    }

    pub fn client(&self, path: &str, token: Option<&str>) -> Client {
        let headers = token.map(|token| format!("authorization: Bearer {token}\r\n")).unwrap_or_default();
        Client { address: self.address.clone(), path: path.into(), headers }
    }
}

pub struct Client {
    pub address: String,
    path: String,
    headers: String,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: String,
    pub body: Value,
}

impl Client {
    /// Sends this header with every later request.
    pub fn header(&mut self, name: &str, value: &str) {
        self.headers += &format!("{name}: {value}\r\n");
    }

    pub fn send(&self, method: &str, body: &str) -> Reply {
        self.try_send(method, body).unwrap()
    }

    /// HTTP/1.0, so that the answer is not chunked.
    pub fn try_send(&self, method: &str, body: &str) -> io::Result<Reply> {
        let Self { address, path, headers } = self;
        let mut stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let fixed = "content-type: application/json\r\naccept: application/json, text/event-stream";
        let request = format!(
            "{method} {path} HTTP/1.0\r\nhost: {address}\r\n{fixed}\r\n{headers}content-length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(request.as_bytes())?;
        let response = io::read_to_string(stream)?;
        let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let json = body.lines().rev().find_map(|line| serde_json::from_str(line.trim_start_matches("data:")).ok());
        Ok(Reply {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head: head.into(),
            body: json.unwrap_or_default(),
        })
    }

    pub fn rpc(&self, method: &str, params: Value) -> Reply {
        self.send("POST", &json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string())
    }

    /// Whether using the item gives a result. Anything but that or a refusal fails the test.
    pub fn uses(&self, kind: &str, name: &str, arguments: &Value) -> bool {
        let reply = match kind {
            "tool" => self.rpc("tools/call", json!({"name": name, "arguments": arguments})),
            "prompt" => self.rpc("prompts/get", json!({"name": name, "arguments": arguments})),
            _ => self.rpc("resources/read", json!({"uri": name})),
        };
        let used = reply.body["result"].is_object();
        assert!(used || reply.body["error"]["code"] == -32602 || [400, 401, 403].contains(&reply.status), "{reply:?}");
        used
    }

    pub fn lists(&self, kind: &str, name: &str) -> bool {
        let reply = self.rpc(&format!("{kind}s/list"), json!({}));
        let items = reply.body["result"][format!("{kind}s")].as_array().unwrap_or_else(|| panic!("{reply:?}"));
        items.iter().any(|item| item[if kind == "resource" { "uri" } else { "name" }] == name)
    }
}
