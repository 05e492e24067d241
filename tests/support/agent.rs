//! A `penstock agent` process to test against.

use std::fs;

use serde_json::Value;

use super::{Running, Sandbox, wait_for};

pub(crate) struct Agent {
    pub(crate) process: Running,
    pub(crate) url: String,
    /// All agents of a sandbox share it, in the file `token`.
    pub(crate) token: String,
}

impl Agent {
    /// Starts one with the state directory `name` and these further arguments, and waits until it is ready.
    pub(crate) fn start(sandbox: &Sandbox, name: &str, args: &[&str]) -> Self {
        Self::ready(sandbox, name, Running::start(&mut Self::command(sandbox, name, args)))
    }

    pub(crate) fn command(sandbox: &Sandbox, name: &str, args: &[&str]) -> std::process::Command {
        let state_dir = format!("-Dpenstock.state-dir={name}");
        let own = ["agent", &state_dir, "-Dpenstock.http.address=127.0.0.1:0", "-Dpenstock.http.token-file=token"];
        let defaults =
            own.into_iter().filter(|own| !args.iter().any(|arg| arg.split('=').next() == own.split('=').next()));
        sandbox.penstock(&defaults.chain(args.iter().copied()).collect::<Vec<_>>())
    }

    pub(crate) fn ready(sandbox: &Sandbox, name: &str, mut process: Running) -> Self {
        let contact = wait_for("the agent to be ready", || {
            assert!(process.child.try_wait().unwrap().is_none(), "the agent has ended");
            let contact: Value =
                serde_json::from_slice(&fs::read(sandbox.path(name).join("agent.json")).ok()?).unwrap();
            (contact["pid"] == process.child.id()).then_some(contact)
        });
        let token = fs::read_to_string(contact["token_file"].as_str().unwrap()).unwrap().trim().to_owned();
        Self { process, url: contact["http"].as_str().unwrap().to_owned(), token }
    }

    /// The status and body of a request with exactly these headers.
    pub(crate) fn raw(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> (u16, String) {
        let http: ureq::Agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let answer =
            if body.is_empty() { http.run(request.body(()).unwrap()) } else { http.run(request.body(body).unwrap()) };
        let mut answer = answer.unwrap();
        (answer.status().as_u16(), answer.body_mut().with_config().limit(u64::MAX).read_to_string().unwrap())
    }

    /// A request with the token. `Null` is no body, in both directions.
    pub(crate) fn call(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let (status, text) = self.raw(method, path, &[("Authorization", &format!("Bearer {}", self.token))], &body);
        (status, if text.is_empty() { Value::Null } else { serde_json::from_str(&text).unwrap() })
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        let (status, body) = self.call("GET", path, Value::Null);
        assert_eq!(status, 200, "{body}");
        body
    }

    /// Waits until it holds no slot and no network buffer.
    #[track_caller]
    pub(crate) fn wait_until_all_free(&self) {
        wait_for("free to equal total", || {
            let (resources, network) = (self.get("/v1/resources"), self.get("/v1/info")["network"].take());
            (resources["free"] == resources["total"] && network["unreserved_segments"] == network["total_segments"])
                .then_some(())
        });
    }
}
