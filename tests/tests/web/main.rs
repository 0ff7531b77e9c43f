//! The gateway's page, its API, and `meterd status`.

mod api;
mod browser;
mod guards;
mod page;
mod site;
mod status;
