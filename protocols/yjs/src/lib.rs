//! The y-websocket front-end of syncmux
