"""An H that depends on time or has a loss, by steps under error control."""
