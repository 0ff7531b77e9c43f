//! The MQTT sink with a real journal, against real Mosquitto and the embedded broker.

#[cfg(feature = "broker")]
mod broker;
mod delivery;
mod gateway;
mod layouts;
mod relay;
mod retained;
mod security;
