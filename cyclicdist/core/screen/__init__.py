"""From a screen's means to its shifts and responses, and the checks on a likelihood that need no fit."""
