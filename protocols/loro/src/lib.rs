//! The Loro protocol front-end of syncmux
