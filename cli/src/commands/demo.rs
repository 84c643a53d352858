//! `mcpgate demo`: runs a gateway with a sample server and issuer, and shows some calls.

use std::{
    net::{Ipv4Addr, SocketAddr},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, bail};
use mcpgate_gateway::{Gateway, Options};
use mcpgate_policy::Environment;
use serde_json::{Value, json};

use crate::{
    demo::{CALLERS, RESOURCES, client, issuer, login, servers},
    files::{Files, Source},
    output::print,
    process,
    signer::Signer,
};

const TOKEN_SECONDS: u32 = 24 * 3600;

/// Show the gateway at work, with a sample MCP server and an issuer on loopback
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mcpgate demo --once")]
pub struct Args {
    /// Exit after the showing
    #[arg(long)]
    once: bool,
    /// The gateway's port on 127.0.0.1 [default: any free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
    #[command(flatten)]
    logging: process::Logging,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        self.logging.init();
        process::runtime()?.block_on(self.demonstrate())
    }

    async fn demonstrate(self) -> anyhow::Result<ExitCode> {
        let termination = process::termination()?;
        let signer = Arc::new(Signer::generate()?);
        let (issuer, server) = (issuer::start(signer.clone()).await?, servers::notes().await?);
        let text = RESOURCES.replace("ISSUER_URL", &issuer).replace("SERVER_URL", &server);
        let (compiled, problems) =
            Files::from_source(Source { name: "demo".into(), text }).compile(&Environment::Files);
        if let Some(problem) = problems.first() {
            bail!("{problem}");
        }
        let mut options = Options::default();
        options.listen = Some((Ipv4Addr::LOCALHOST, self.port).into());
        (options.audit_log, options.workers) = ("off".into(), Some(1));
        let gateway = Gateway::start(options)?;
        gateway.configurator().apply("demo", &compiled.config)?;

        let (address, url) = (gateway.address(), format!("http://{}/mcp", gateway.address()));
        let policy = RESOURCES.rsplit("---\n").next().unwrap_or_default();
        print(&format!("The gateway at {url} guards a sample notes server with this policy:\n\n{policy}\n"))?;
        let mut exports = String::new();
        for (name, group) in CALLERS {
            let claims = json!({"iss": issuer, "aud": url, "sub": name, "groups": [group]});
            let token = signer.sign(serde_json::from_value(claims)?, TOKEN_SECONDS)?;
            print(&format!("{name} (group {group})\n{}\n", show(address, &token).await?))?;
            exports += &format!("  export {}={token}\n", name.to_uppercase());
        }
        let (status, _) = client::request(address, None, "tools/list", json!({})).await?;
        print(&format!("no token\n  tools/list   {status}\n"))?;
        let token = login::log_in(address, "bob").await?;
        print("  login        the client registers at the gateway, and bob consents and logs in at the issuer\n")?;
        print(&format!("{}\n", list(address, &token).await?))?;

        if self.once {
            print("Without --once the demo keeps running, and prints tokens to connect a client with.\n")?;
        } else {
            print(&format!(
                "Connect any MCP client to {url} (Streamable HTTP) and log in through your browser,\n\
                 or use one of these bearer tokens:\n\n{exports}\n  \
                 curl {url} -H \"Authorization: Bearer $BOB\" -H 'Content-Type: application/json' \\\n    \
                 -d '{{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"tools/list\"}}'\n\nPress Ctrl-C to stop.\n"
            ))?;
            termination.await;
        }
        gateway.stop().await;
        Ok(ExitCode::SUCCESS)
    }
}

async fn list(gateway: SocketAddr, token: &str) -> anyhow::Result<String> {
    let (status, list) = client::request(gateway, Some(token), "tools/list", json!({})).await?;
    let tools = list
        .pointer("/result/tools")
        .and_then(Value::as_array)
        .with_context(|| format!("tools/list: {status} {list}"))?;
    let names: Vec<&str> = tools.iter().filter_map(|tool| tool.get("name")?.as_str()).collect();
    Ok(format!("  tools/list   {}\n", names.join(", ")))
}

/// Sends a list and two calls as one caller, and describes the answers.
async fn show(gateway: SocketAddr, token: &str) -> anyhow::Result<String> {
    let mut shown = list(gateway, token).await?;
    for (tool, title) in [("read_note", "launch"), ("delete_note", "lunch")] {
        let params = json!({"name": tool, "arguments": {"title": title}});
        let (status, answer) = client::request(gateway, Some(token), "tools/call", params).await?;
        let text = |pointer| answer.pointer(pointer).and_then(Value::as_str);
        shown += &match (text("/result/content/0/text"), text("/error/message")) {
            (Some(result), _) => format!("  {tool:12} allowed: {result}\n"),
            (None, Some(message)) if status.is_success() => format!("  {tool:12} denied:  {message}\n"),
            _ => bail!("{tool}: {status} {answer}"),
        };
    }
    Ok(shown)
}
