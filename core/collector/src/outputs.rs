//! The sinks, the embedded broker and the web page, each restarted only when its own config changes.

use std::rc::Rc;

use meterd_broker as broker;
use meterd_config::{self as config, Config};
use meterd_model::Units;
use meterd_schedule::Site;
use meterd_sink::{Purpose, Sinks};
use meterd_web as web;

pub(crate) struct Outputs {
    site: Rc<Site>,
    sinks: Sinks,
    web: Option<web::Server>,
}

impl Outputs {
    /// Starts the web page, and the broker, which runs until the process ends.
    pub(crate) fn new(config: &Config, site: Rc<Site>, instance: String) -> Result<Self, String> {
        config.broker.as_ref().map(broker::start).transpose()?;
        let web = start_web(config.web.clone(), &config.units, &site)?;
        let sinks = Sinks::new(site.journal.clone(), site.health.clone(), instance, Purpose::Run);
        Ok(Self { site, sinks, web })
    }

    pub(crate) async fn apply(&mut self, config: &Config) -> Result<(), String> {
        self.sinks.apply(config).await;
        self.apply_web(config).await
    }

    /// If the new address cannot be had, the page stays as it was.
    async fn apply_web(&mut self, config: &Config) -> Result<(), String> {
        let old = self.web.as_ref().map(|server| server.config.clone());
        if old == config.web && self.web.as_ref().is_none_or(|it| it.units == config.units) {
            return Ok(());
        }
        if let Some(server) = self.web.take() {
            server.stop().await;
        }
        self.web = start_web(config.web.clone(), &config.units, &self.site).inspect_err(|_| {
            self.web = start_web(old, &config.units, &self.site).ok().flatten();
        })?;
        Ok(())
    }

    pub(crate) async fn stop(&mut self) {
        self.web = None;
        self.sinks.stop().await;
    }
}

fn start_web(
    config: Option<config::Web>,
    units: &Units,
    site: &Site,
) -> Result<Option<web::Server>, String> {
    site.keeps_frames.set(config.is_some());
    let start = |config| {
        web::Server::start(config, units.clone(), site.health.clone(), site.journal.clone())
    };
    config.map(start).transpose()
}
