"""One function run for many seeds, resumably."""

from .runner import run_campaign, seeded, sent_whole

__all__ = ["run_campaign", "seeded", "sent_whole"]
