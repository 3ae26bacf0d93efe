//! The automerge-repo front-end of syncmux
