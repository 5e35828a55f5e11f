"""Tables, exports, finite-size fits and figures."""
