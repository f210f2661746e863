"""One function run for many seeds, resumably."""

from .runner import CONNECT_SECONDS, run_campaign, seeded, sent_whole

__all__ = ["CONNECT_SECONDS", "run_campaign", "seeded", "sent_whole"]
