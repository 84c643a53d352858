//! The manual says what the commands really print, and its policies compile.

use std::{fs, path::Path, process::Command};

use serde_json::Value;

use crate::support::*;

fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(repository().join("docs").join(page)).unwrap();
    let opening = format!("```{language}\n");
    text.split(&opening).skip(1).map(|rest| rest.split("```\n").next().unwrap().to_owned()).collect()
}

#[test]
fn the_review_page_shows_what_its_commands_print() {
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let sessions = format!("\n{}", blocks("review.md", "console").concat());
    let steps: Vec<&str> = sessions.trim_end().split("\n$ ").skip(1).collect();
    assert!(steps.len() >= 5);
    for step in steps {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("exec 2>&1; {command}")]).env("PATH", &path).current_dir(example("review"));
        assert_eq!(
            String::from_utf8(shell.output().unwrap().stdout).unwrap().trim_end(),
            shown.trim_end(),
            "{command}"
        );
    }
}

#[test]
fn the_policies_on_the_language_pages_have_no_errors() {
    for page in ["rules.md", "cel.md", "cedar.md", "roles.md", "pdp.md", "http-rules.md", "combining.md"] {
        let specs: Vec<Value> = blocks(page, "yaml").iter().map(|block| documents(block)[0]["spec"].take()).collect();
        assert!(!specs.is_empty(), "{page}");
        for spec in specs {
            Folder::new()
                .write_all("p.json", &[resource("McpAuthPolicy", "p", spec)])
                .run("check --assume-secrets -f p.json", &[])
                .exits(0);
        }
    }
    let complete = blocks("resources.md", "yaml").join("---\n");
    Folder::new()
        .pipe(complete.as_bytes(), "check --assume-secrets --strict -f -", &[])
        .exits(0)
        .says("3 resources: ok");
}
