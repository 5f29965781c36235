//! Headless Chromium inside a namespace, driven through WebDriver.

use anyhow::{Context, Result, ensure};
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::wait_until;
use serde_json::{Value, json};

use crate::support::{Scratch, run, tool};

const DRIVER: &str = "http://127.0.0.1:9515";

pub struct Browser {
    namespace: Namespace,
    session: String,
    _driver: Process,
    _home: Scratch,
}

impl Browser {
    pub fn start(namespace: &Namespace) -> Result<Self> {
        let (home, mut command) = (Scratch::new()?, tool("chromedriver --port=9515")?);
        command.env("HOME", &home.0);
        let driver = Process::spawn(namespace, command, b"")?;
        wait_until("the driver listens", || {
            Ok(run(namespace, &format!("curl -fsS {DRIVER}/status"), "").is_ok())
        })?;
        // It would otherwise shun the root user, and want more of /dev/shm than a container has.
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
        ];
        let wanted =
            json!({"goog:chromeOptions": {"args": args}, "goog:loggingPrefs": {"browser": "ALL"}});
        let mut browser = Self {
            namespace: namespace.clone(),
            session: "session".into(),
            _driver: driver,
            _home: home,
        };
        let answer = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}))?;
        browser.session = format!(
            "session/{}",
            answer["sessionId"].as_str().context("no session")?
        );
        Ok(browser)
    }

    pub fn open(&self, url: &str) -> Result<()> {
        self.post("/url", json!({"url": url})).map(drop)
    }

    pub fn evaluate(&self, expression: &str) -> Result<Value> {
        self.post(
            "/execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
    }

    /// Waits until the element shows these `words`.
    pub fn await_text(&self, selector: &str, words: &str) -> Result<()> {
        let element = format!("document.querySelector({selector:?})");
        let test =
            format!("{element}.checkVisibility() && {element}.innerText.includes({words:?})");
        wait_until(&format!("{selector} shows {words}"), || {
            Ok(self.evaluate(&test)? == true)
        })
    }

    /// What the console has shown: errors, refused requests and the like.
    pub fn complaints(&self) -> Result<Value> {
        self.post("/se/log", json!({"type": "browser"}))
    }

    pub fn emulate(&self, command: &str, parameters: Value) -> Result<()> {
        let command = format!("Emulation.{command}");
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": command, "params": parameters}),
        )
        .map(drop)
    }

    fn post(&self, path: &str, body: Value) -> Result<Value> {
        let curl = format!("curl -sS --data-binary @- {DRIVER}/{}{path}", self.session);
        let mut answer: Value =
            serde_json::from_str(&run(&self.namespace, &curl, &body.to_string())?)?;
        ensure!(answer["value"].get("error").is_none(), "{path}: {answer}");
        Ok(answer["value"].take())
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = run(
            &self.namespace,
            &format!("curl -sS -X DELETE {DRIVER}/{}", self.session),
            "",
        );
    }
}
