//! `/status`, the page and the command that show it, on a gateway under traffic.

mod browser;

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::process::ProcessExt;
use crate::support::{BINARY, SHORT_PATH, Site, cabled, emulated, exchange, run};
use browser::Browser;
use longhaul::daemon::status::{Level, Status};
use longhaul::lab::host::Family;
use longhaul::lab::path::Path;
use longhaul::lab::testbed::Role;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::{Fraction, Size};
use longhaul::wire::{Side, Sides};

const SIZE: Size = Size::from_mib(2);
const MARKUP: &str = "<img src=x>&amp;";

#[test]
fn the_figures_agree_with_the_metrics_and_with_the_emulator() -> Result<()> {
    let (site, wan) = Site::emulated(&Path {
        outbound_loss: Fraction::new(0.02),
        inbound_loss: Fraction::new(0.02),
        ..SHORT_PATH
    })?;
    // A direction's losses are known while the other has carried nothing, or only ACKs.
    let mut truths = Vec::new();
    let mut before = wan.emulator.report()?;
    for source in Side::BOTH {
        transfer(&site, source, Load::Bytes(SIZE))?.finish()?;
        let after = wan.emulator.report()?;
        let [earlier, later] = [&before, &after].map(|it| {
            if source == Side::Lan {
                it.outbound
            } else {
                it.inbound
            }
        });
        let lost = later.random_drops + later.overflow_drops
            - earlier.random_drops
            - earlier.overflow_drops;
        truths.push(lost as f64 / (later.transmitted - earlier.transmitted) as f64);
        before = after;
    }
    let socket = site.client.namespace.run(|| UdpSocket::bind("0.0.0.0:0"))?;
    for _ in 0..50 {
        socket.send_to(&[0; 1000], (site.server.address(Family::V4), 443))?;
    }
    let bytes = |status: &Status, id| {
        status
            .traffic
            .bytes
            .iter()
            .find(|it| it.id == id)
            .map(|it| it.count)
    };
    let status = await_status(&site, |it| {
        bytes(it, "udp") >= Some(50_000) && bytes(it, "accelerated") >= Some(2 * SIZE.bytes())
    })?;

    let udp = site.metric("longhaul_uncaptured_bytes_total", &[("protocol", "udp")])?;
    assert_eq!(bytes(&status, "udp"), Some(udp));
    assert!(udp < 53_000, "{udp}");
    let row = &status.destinations.rows[0];
    for ((totals, leg), truth) in [(&row.upload, "wan"), (&row.download, "lan")]
        .into_iter()
        .zip(truths)
    {
        assert_eq!(
            totals.bytes,
            site.metric("longhaul_delivered_bytes_total", &[("leg", leg)])?
        );
        assert!(
            (0.6..1.5).contains(&(totals.loss.unwrap() / truth)),
            "{truth}: {totals:?}"
        );
        // A busy machine adds to the path's 20 ms.
        assert!(
            (0.019..0.2).contains(&totals.rtt_seconds.unwrap()),
            "{totals:?}"
        );
    }
    Ok(())
}

#[test]
fn the_advice_follows_from_the_traffic() -> Result<()> {
    let ids = |status: &Status| Vec::from_iter(status.advice.iter().map(|it| &*it.id)).join(" ");
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let site = Site::configured(bed, "[default]\ncontrol = '0.0001%'")?;
    assert_eq!(ids(&await_status(&site, |_| true)?), "small_control_group");

    site.server
        .namespace
        .set("ipv4/tcp_rmem", "4096 32768 32768")?;
    transfer(&site, Side::Lan, Load::Bytes(SIZE))?.finish()?;
    await_status(&site, |it| ids(it) == "far_window small_control_group")?;
    transfer(&site, Side::Wan, Load::Bytes(Size::from_mib(5)))?.finish()?;
    await_status(&site, |it| ids(it).contains("manage_downloads")).map(drop)
}

#[test]
fn the_control_group_shows_that_downloads_are_made_slower() -> Result<()> {
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let site = Site::configured(
        bed,
        "[default]\ncontrol = '50%'\nmax_download_rate = '8Mbit'",
    )?;
    let status = await_status(&site, |status| {
        let start = |_| transfer(&site, Side::Wan, Load::Bytes(Size::from_bytes(150_000))).unwrap();
        Vec::from_iter((0..8).map(start))
            .into_iter()
            .for_each(|it| drop(it.finish()));
        status.gain.level == Level::Bad
    })?;
    assert!(
        status.gain.headline.starts_with("No: downloads take"),
        "{status:?}"
    );
    assert_eq!(status.advice[0].id, "slower_downloads");
    assert!(status.upload.speed_up.is_none());
    Ok(())
}

#[test]
fn addresses_follow_the_access_rule_of_the_flows() -> Result<()> {
    let site = Site::configured(
        cabled(Role::Router)?,
        "[default]\nlink_per_prefix = { ipv4 = 32, ipv6 = 56 }",
    )?;
    let ends = site.connect(Family::V4)?;
    let address = ends.opener.peer_addr()?.ip().to_string();
    await_status(&site, |it| {
        it.flows.rows.len() == 1 && it.links.rows.len() == 1
    })?;
    let ask = |host| {
        run(
            &site.gateway.namespace,
            &format!("curl -fsS -H Host:{host} http://127.0.0.1:9464/status"),
            "",
        )
    };
    assert!(ask("localhost")?.contains(&address));
    let refused = ask("gateway.example")?;
    assert!(
        !refused.contains(&address) && refused.contains("by the gateway's address"),
        "{refused}"
    );
    Ok(())
}

#[test]
fn the_command_gives_the_same_answers_on_one_screen() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let ends = site.connect(Family::V4)?;
    let status = await_status(&site, |it| {
        it.flows.total == 1 && it.destinations.rows[0].flows == 1
    })?;
    let screen = run(&site.gateway.namespace, &format!("{BINARY} status"), "")?;
    for words in [
        &status.gain.headline,
        &status.advice[0].finding,
        &ends.opener.local_addr()?.to_string(),
    ] {
        assert!(screen.contains(words), "{screen}");
    }
    assert!(
        screen.lines().count() <= 24 && screen.lines().all(|it| it.len() <= 80),
        "{screen}"
    );
    let json = run(
        &site.gateway.namespace,
        &format!("{BINARY} status --json"),
        "",
    )?;
    assert_eq!(
        serde_json::from_str::<Status>(&json)?.gain.headline,
        status.gain.headline
    );
    Ok(())
}

#[test]
fn the_page_shows_live_traffic_and_says_when_the_gateway_does_not_answer() -> Result<()> {
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let rule = format!(
        "[[destination]]\nname = '{MARKUP}'\nprefixes = ['0.0.0.0/0']\nlink = '{MARKUP}'\nmax_rate = '2Mbit'"
    );
    let (browser, mut site) = (
        Browser::start(&bed.gateway.namespace)?,
        Site::configured(bed, &rule)?,
    );
    exchange(&site.connect(Family::V4)?, Size::from_bytes(100_000))?;
    let _upload = transfer(&site, Side::Lan, Load::Time(Duration::from_secs(120)))?;
    browser.open("http://127.0.0.1:9464/")?;
    for card in ["#destinations", "#links", "#flows"] {
        browser.await_text(card, MARKUP)?;
    }
    browser.await_text("#health", "n the path")?;
    browser.await_text("#advice", "no control group")?;
    browser.await_text("#rate b.upload", "Mbit/s")?;
    assert_eq!(
        browser.evaluate("document.querySelectorAll('main img').length")?,
        0
    );
    assert_eq!(
        browser.evaluate("document.querySelector('#rate .area.upload').getBBox().height > 0")?,
        true
    );
    assert_eq!(browser.complaints()?, json!([]));

    let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false});
    browser.emulate("setDeviceMetricsOverride", phone)?;
    wait_until("the page fits a phone", || {
        Ok(browser.evaluate("document.documentElement.scrollWidth <= 360")? == true)
    })?;
    let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
    let light = background()?;
    browser.emulate(
        "setEmulatedMedia",
        json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]}),
    )?;
    assert_ne!(background()?, light);

    site.longhaul.process.signal(Signal::SIGSTOP)?;
    browser.await_text("#offline", "does not answer")?;
    site.longhaul.process.signal(Signal::SIGCONT)?;
    browser.await_text("#health", "stalled")?;
    assert_eq!(
        browser.evaluate("document.querySelector('#offline').hidden")?,
        true
    );
    Ok(())
}

/// On a new connection, from the host on the `source` side.
fn transfer(site: &Site, source: Side, load: Load) -> Result<Transfer> {
    let ends = site.connect(Family::V4)?;
    let ends = Sides {
        lan: ends.opener,
        wan: ends.acceptor,
    };
    Transfer::start(&ends[source], &ends[source.other()], load, 1)
}

fn await_status(site: &Site, is_wanted: impl Fn(&Status) -> bool) -> Result<Status> {
    let ask = || anyhow::Ok(serde_json::from_str(&site.longhaul.get("/status")?)?);
    let mut status = ask()?;
    let waited = wait_until("the status is the expected one", || {
        status = ask()?;
        Ok(is_wanted(&status))
    });
    waited
        .inspect_err(|_| println!("{status:#?}"))
        .map(|()| status)
}
