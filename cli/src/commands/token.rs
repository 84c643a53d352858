//! `mcpgate token`: signs a development token.

use std::{
    fs::{self, OpenOptions},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Context;
use serde_json::json;

use crate::{flags, output, signer::Signer};

const ISSUER: &str = "https://dev.mcpgate.invalid";
const AUDIENCE: &str = "mcpgate-dev";

/// Sign a development token, making a key pair and a JWKS first if there is none
#[derive(clap::Args)]
#[command(after_help = "The folder gets key.pem, jwks.json and auth.yaml, an McpJwtAuth named dev that trusts the key.

Example:
  TOKEN=$(mcpgate token --sub alice --group admins)
  mcpgate serve -f .mcpgate/auth.yaml -f policies/")]
pub struct Args {
    /// Where the key is kept
    #[arg(long, value_name = "DIR", default_value = ".mcpgate")]
    dir: PathBuf,
    /// The caller
    #[arg(long, default_value = "developer")]
    sub: String,
    /// A group of the caller; may be repeated
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<String>,
    /// A scope of the token; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<String>,
    /// The token's issuer
    #[arg(long, default_value = ISSUER)]
    iss: String,
    /// The token's audience
    #[arg(long, default_value = AUDIENCE)]
    aud: String,
    /// Further claims, which win over the flags: a JSON object, or @FILE
    #[arg(long, value_name = "JSON")]
    claims: Option<String>,
    /// How long the token is valid
    #[arg(long, value_name = "N", default_value_t = 3600)]
    ttl_seconds: u32,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut claims = flags::Object::new();
        claims.extend([("iss", &self.iss), ("aud", &self.aud), ("sub", &self.sub)].map(|(k, v)| (k.into(), json!(v))));
        claims.extend((!self.groups.is_empty()).then(|| ("groups".into(), json!(self.groups))));
        claims.extend((!self.scopes.is_empty()).then(|| ("scope".into(), json!(self.scopes.join(" ")))));
        claims
            .extend(self.claims.as_ref().map(|text| flags::object("--claims", text)).transpose()?.unwrap_or_default());
        let signer = self.signer().with_context(|| format!("cannot use the key in {}", self.dir.display()))?;
        output::print(&format!("{}\n", signer.sign(claims, self.ttl_seconds)?))?;
        Ok(ExitCode::SUCCESS)
    }

    fn signer(&self) -> anyhow::Result<Signer> {
        let key = self.dir.join("key.pem");
        if !key.exists() {
            fs::create_dir_all(&self.dir)?;
            create(&self.dir.join(".gitignore"), "key.pem\n", 0o644)?;
            create(&key, &Signer::generate()?.to_pem()?, 0o600)?;
            output::print_stderr(format!(
                "made a development key in {}; auth.yaml there trusts it",
                self.dir.display()
            ));
        }
        let signer = Signer::from_pem(&fs::read_to_string(&key)?)?;
        let auth = json!({
            "apiVersion": mcpgate_crds::API_VERSION,
            "kind": "McpJwtAuth",
            "metadata": {"name": "dev"},
            "spec": {"issuer": self.iss, "audiences": [self.aud], "jwks": {"inline": signer.jwks().to_string()}},
        });
        create(&self.dir.join("jwks.json"), &output::json(&signer.jwks())?, 0o644)?;
        create(&self.dir.join("auth.yaml"), &yaml_serde::to_string(&auth)?, 0o644)?;
        Ok(signer)
    }
}

/// Writes a file unless it exists. It appears whole, so that two commands at once agree on one key.
fn create(path: &Path, content: &str, mode: u32) -> std::io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    let draft = path.with_extension(format!("{}.tmp", std::process::id()));
    OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?.write_all(content.as_bytes())?;
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(&draft)?;
    if path.exists() { Ok(()) } else { linked }
}
