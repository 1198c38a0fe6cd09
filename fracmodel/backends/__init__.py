"""The methods. Each proposes points and multipliers, and none decides a status."""
