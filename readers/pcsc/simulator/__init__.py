"""Simulated cards, a slot that can misbehave, and the link that plugs the slot into vpcd."""
