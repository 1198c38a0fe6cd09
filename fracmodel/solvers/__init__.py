"""Methods for one continuous problem each. They propose; `certify` decides."""
