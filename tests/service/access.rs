use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::agent::Agent;
use crate::support::{Running, Sandbox};

#[test]
fn every_route_that_changes_something_needs_the_token() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &[]);
    assert_eq!(sandbox.path("token").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let wrong = format!("Bearer {}", &agent.token[1..]);
    let mut changing = 0;
    for (path, methods) in agent.get("/v1/openapi.json")["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            let (path, changes) = (path.replace("{id}", "x"), method != "GET" || path.ends_with("stdout"));
            for headers in [&[][..], &[("Authorization", wrong.as_str())]] {
                let (status, body) = agent.raw(&method, &path, headers, "");
                assert!((status == 401) == changes && !body.contains("no route"), "{method} {path}: {status} {body}");
            }
            changing += usize::from(changes);
        }
    }
    assert_eq!(changing, 10);
    assert!(!agent.process.stderr().contains(&agent.token));
}

#[test]
fn a_foreign_host_or_origin_is_refused() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &["-Dpenstock.http.allowed-hosts=worker.example"]);
    let status = |name, value| agent.raw("GET", "/v1/slots", &[(name, value)], "").0;
    assert_eq!(["other.example", "localhost.other.example:80"].map(|host| status("Host", host)), [403; 2]);
    assert_eq!(["localhost:1", "[::1]:1", "Worker.example"].map(|host| status("Host", host)), [200; 3]);
    assert_eq!(
        ["http://other.example", "null", "http://127.0.0.1:1", &agent.url].map(|origin| status("Origin", origin)),
        [403, 403, 403, 200]
    );
}

#[test]
fn an_oversized_body_is_refused_before_it_is_sent() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &[]);
    let mut socket = TcpStream::connect(agent.url.trim_start_matches("http://")).unwrap();
    write!(
        socket,
        "PUT /v1/slots/a HTTP/1.1\r\nAuthorization: Bearer {}\r\nContent-Length: 99999999\r\n\r\n",
        agent.token
    )
    .unwrap();
    let mut status = [0; 12];
    socket.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[test]
fn off_loopback_reading_needs_the_token_and_each_plain_listener_is_warned_of() {
    let sandbox = Sandbox::new();
    let open = [
        "-Dpenstock.http.address=0.0.0.0:0",
        "-Dtaskmanager.bind-host=0.0.0.0",
        "-Dtaskmanager.host=127.0.0.1",
        "-Dpenstock.metrics.bind-host=0.0.0.0",
        "-Dmetrics.reporter.prom.port=0",
    ];
    let agent = Agent::start(&sandbox, "state", &open);
    for (path, methods) in agent.get("/v1/openapi.json")["paths"].as_object().unwrap() {
        if methods.get("get").is_some() {
            let expected = if ["/metrics", "/healthz", "/readyz"].contains(&path.as_str()) { 200 } else { 401 };
            assert_eq!(agent.raw("GET", &path.replace("{id}", "x"), &[], "").0, expected, "{path}");
        }
    }
    assert_eq!(agent.process.stderr().matches("without TLS").count(), 3);
    let closed = Agent::start(&sandbox, "closed", &["-Dmetrics.reporter.prom.port=0"]);
    assert!(!closed.process.stderr().contains("without TLS"));
}

#[test]
fn https_serves_a_client_that_trusts_the_certificate_and_no_other() {
    let sandbox = Sandbox::new();
    let certificate = || rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let own = certificate();
    sandbox.write("agent.crt", own.cert.pem());
    sandbox.write("agent.key", own.signing_key.serialize_pem());
    sandbox.write("other.crt", certificate().cert.pem());
    let agent = Agent::start(
        &sandbox,
        "state",
        &["-Dpenstock.http.tls.certificate=agent.crt", "-Dpenstock.http.tls.key=agent.key"],
    );
    let cut = |url: &str, ca: &str| {
        sandbox.run(&["slot", "allocate", "a", "--agent", url, "--token-file=token", "--ca-file", ca])
    };
    cut(&agent.url, "other.crt").failed(1, &["certificate"]);
    cut(&agent.url.replace("https", "http"), "agent.crt").failed(1, &["cannot reach"]);
    cut(&agent.url, "agent.crt").succeeded();
}

#[test]
fn no_secret_reaches_a_log_or_an_answer() {
    let sandbox = Sandbox::new();
    let config = |secret: &str| {
        format!(
            "penstock.log.level: trace\nsecurity.ssl.internal.keystore-password: {secret}\ns3.secret-key: {secret}\n"
        )
    };
    sandbox.write("config.yaml", config("hunter2-old"));
    let agent = Agent::start(&sandbox, "state", &["--config", "config.yaml"]);
    sandbox.write("config.yaml", config("hunter2-new"));
    agent.process.signal(Signal::SIGHUP);
    super::wait_for_log(&agent, "reloaded");
    agent.call("PUT", "/v1/slots/a", Value::Null);
    let mut seen = agent.raw("PUT", "/v1/slots/b", &[("Authorization", "Bearer hunter2-wrong")], "").1;
    seen.extend(["/", "/v1/overview", "/metrics"].map(|path| agent.raw("GET", path, &[], "").1));
    let dump = sandbox.run(&["resources", "--config", "config.yaml"]).succeeded();
    seen.extend([dump.stdout, dump.stderr, agent.process.stderr(), sandbox.json("state/agent.json").to_string()]);
    assert!(seen.contains("keystore-password") && !seen.contains("hunter2") && !seen.contains(&agent.token), "{seen}");
}

#[test]
fn one_setting_turns_programs_off() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &["-Dpenstock.exec.enabled=false"]);
    agent.call("PUT", "/v1/slots/s", Value::Null);
    let mut task = super::stalled_task("s", "t", 0);
    task["stages"][0] = json!({"name": "numbers", "op": "exec", "settings": {"command": ["touch", "ran"]}});
    let (status, answer) = agent.call("PUT", "/v1/tasks/t", task);
    assert!(status == 422 && answer.to_string().contains("penstock.exec.enabled"), "{answer}");
    assert!(!sandbox.path("ran").exists());
}

#[test]
fn the_agent_answers_again_after_running_out_of_descriptors() {
    let sandbox = Sandbox::new();
    let command = Agent::command(&sandbox, "state", &["-Dpenstock.log.level=debug"]);
    let agent = Agent::ready(&sandbox, "state", Running::start(&mut super::in_shell("ulimit -n 48;", &command)));
    let connect = |_| TcpStream::connect(agent.url.trim_start_matches("http://")).unwrap();
    let crowd: Vec<_> = (0..64).map(connect).collect();
    super::wait_for_log(&agent, "cannot accept");
    drop(crowd);
    assert_eq!(agent.call("PUT", "/v1/slots/a", Value::Null).0, 201);
}
