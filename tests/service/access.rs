use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use crate::support::Sandbox;
use crate::support::agent::Agent;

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
