//! The conventions of mount(8) helpers.
