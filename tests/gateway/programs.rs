//! Everyday programs work through the gateway.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::{fs, thread};

use anyhow::{Context, Result};

use crate::process::ProcessExt;
use crate::support::{SHORT_PATH, Scratch, Site, Spliced, locate, run, tool};
use longhaul::lab::host::Family;
use longhaul::lab::process::Process;
use longhaul::lab::wait_until;

const PAYLOAD_BYTES: usize = 2_000_000;
const ECHOED: Spliced = Spliced {
    flows: 1,
    to_wan: PAYLOAD_BYTES as u64,
    to_lan: PAYLOAD_BYTES as u64,
};

#[test]
fn iperf3() -> Result<()> {
    let (site, _wan) = Site::emulated(&SHORT_PATH)?;
    let server = site.server.address(Family::V4);
    for direction in ["", "--reverse"] {
        let daemon = serve(&site, tool("iperf3 --server --one-off --forceflush")?)?;
        let line = format!("iperf3 --client {server} --time 2 --json {direction}");
        let report = run(&site.client.namespace, &line, "")?;
        let report: serde_json::Value = serde_json::from_str(&report)?;
        let received = report["end"]["sum_received"]["bytes"].as_u64();
        assert!(received > Some(100_000), "{report}");
        daemon.output()?;
    }
    // Each run has a connection for control and one for data.
    site.expect(Spliced {
        flows: 4,
        to_wan: 100_000,
        to_lan: 100_000,
    })
}

#[test]
fn curl() -> Result<()> {
    let (site, _wan) = Site::emulated(&SHORT_PATH)?;
    let listener = site.server.listen(Family::V6)?;
    let address = listener.local_addr()?;
    let server = thread::spawn(move || echo_one_request(&listener));

    let line = format!("curl -q -sS --fail -H Expect: --data-binary @- http://{address}/");
    let sent = payload();
    assert!(run(&site.client.namespace, &line, &sent)? == sent);
    server.join().expect("the server panicked")?;
    site.expect(ECHOED)
}

#[test]
fn ssh() -> Result<()> {
    let (site, _wan) = Site::emulated(&SHORT_PATH)?;
    let (client, server) = (&site.client.namespace, site.server.address(Family::V4));
    let keys = Scratch::new()?;
    for name in ["host", "user"] {
        let mut generate = tool(&format!("ssh-keygen -q -t ed25519 -f {name}"))?;
        generate.args(["-N", ""]).current_dir(&keys.0);
        Process::spawn(client, generate, b"")?.output()?;
    }
    let host_key = fs::read_to_string(keys.0.join("host.pub"))?;
    fs::write(keys.0.join("known"), format!("{server} {host_key}"))?;
    let _daemon = serve(&site, sshd(&keys)?)?;

    let mut login = tool(&format!(
        "ssh -F none -i user -o IdentitiesOnly=yes -o BatchMode=yes -o UserKnownHostsFile=known \
         -o UpdateHostKeys=no {server} cat"
    ))?;
    login.current_dir(&keys.0);
    let sent = payload();
    let echoed = Process::spawn(client, login, sent.as_bytes())?.output()?;
    // The user's shell may print something of its own first.
    assert!(echoed.ends_with(sent.as_bytes()));
    site.expect(ECHOED)
}

/// Starts a daemon on the server, and waits until it listens.
fn serve(site: &Site, command: Command) -> Result<Process> {
    let mut daemon = Process::spawn(&site.server.namespace, command, b"")?;
    wait_until("the server listens", || {
        daemon.ensure_running()?;
        Ok(daemon.log().contains("Server listening"))
    })?;
    Ok(daemon)
}

/// An sshd that accepts only the throwaway key.
fn sshd(keys: &Scratch) -> Result<Command> {
    let directory = keys.0.display();
    let config = format!(
        "HostKey \"{directory}/host\"\nAuthorizedKeysFile \"{directory}/user.pub\"\n\
         AuthenticationMethods publickey\nStrictModes no\nPermitUserRC no\nPidFile none\n"
    );
    fs::write(keys.0.join("config"), config)?;
    // Run by root it insists on /run/sshd, so it gets a /run of its own.
    let script = "mount -n -t tmpfs -o mode=755 tmpfs /run && mkdir -m 755 /run/sshd && \
                  exec \"$0\" -D -e -f \"$1\"";
    let mut command = tool("unshare --mount sh -c")?;
    command.arg(script).arg(locate("sshd")?);
    command.arg(keys.0.join("config"));
    Ok(command)
}

fn echo_one_request(listener: &TcpListener) -> Result<()> {
    let (mut stream, _) = listener.accept()?;
    let mut request = BufReader::new(&stream);
    let mut head = request.by_ref().lines().map_while(Result::ok);
    head.find(String::is_empty).context("no request came")?;
    let mut body = vec![0; PAYLOAD_BYTES];
    request.read_exact(&mut body)?;
    let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {PAYLOAD_BYTES}\r\n\r\n");
    Ok(stream.write_all(&[head.as_bytes(), &body].concat())?)
}

fn payload() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    (0..PAYLOAD_BYTES).map(|_| random.alphanumeric()).collect()
}
