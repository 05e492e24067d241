"""The agent's page in headless Chromium. With SCREENSHOTS set to a directory, it also saves what it saw."""

import os
import re
import time
import unittest
from pathlib import Path

from lib.browser import Browser
from lib.showcase import Showcase, wait_for


class PageTest(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.browser = Browser()
        cls.addClassCleanup(cls.browser.close)

    def setUp(self):
        self.host = self.enterContext(Showcase())
        self.addCleanup(self.browser.call, "Page.navigate", url="about:blank")

    def open(self):
        self.browser.prefer("light")
        self.browser.events.clear()
        self.browser.call("Page.navigate", url=self.host.url.replace("0.0.0.0", "127.0.0.1"))

    def see(self, pattern, selector="body"):
        try:
            wait_for(pattern, lambda: re.search(pattern, self.browser.text(selector)))
        except AssertionError:
            self.fail(f"no {pattern!r} in {self.browser.text(selector)!r}; {self.complaints()}")

    def complaints(self):
        kinds = ("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")
        return [event for event in self.browser.events if event.get("method") in kinds]

    def save(self, name, after=0):
        if directory := os.environ.get("SCREENSHOTS"):
            time.sleep(after)
            self.browser.screenshot(Path(directory, f"{name}.png"))

    def test_an_empty_agent_says_what_to_do_and_then_shows_a_job_live(self):
        self.host.start_agent()
        self.open()
        self.see("No slots yet")
        self.see(f"penstock run JOB.yaml --agent {self.host.url}")
        self.see("8 free of 8", "#resources")
        self.save("empty")

        self.host.start_job()
        self.host.cut("notebook", cpu_cores=2, task_heap="512m", external={"gpu": 1})
        self.see("2 free of 8", "#resources")
        self.see(r"score.* 2/2", "#slots")
        self.see(r"Back pressure, worst task\s+([5-9]\d|100)%", "#charts")
        self.see(r"Debloated buffer size\s+[1-9]", "#charts")
        self.see(r"Managed\s+[1-9].* of 1.34 GiB", "#memory")
        self.see(r"Output\s+[1-9]\d* of", "#pools")
        self.see(r"notebook\s+100% in 1 slot", "#devices")
        self.assertNotIn("No slots yet", self.browser.text())
        widths = "[...document.querySelector('#resources .bar').children].map(part => part.style.width).sort()"
        self.assertEqual(self.browser.evaluate(widths), ["12.5%", "18.75%", "18.75%", "25%"])
        self.save("light", after=30)

        background = "getComputedStyle(document.body).backgroundColor.match(/\\d+/g).map(Number)"
        self.assertGreater(min(self.browser.evaluate(background)), 200)
        self.browser.prefer("dark")
        self.assertLess(max(self.browser.evaluate(background)), 50)
        self.save("dark")

        self.browser.resize(400, 800)
        self.addCleanup(self.browser.resize, 1280, 800)
        self.assertEqual(self.browser.evaluate("document.documentElement.scrollWidth"), 400)
        self.save("narrow")

        self.assertEqual(self.complaints(), [])
        sent = [event for event in self.browser.events if event.get("method") == "Network.requestWillBeSent"]
        urls = {event["params"]["request"]["url"] for event in sent} - {"data:,"}
        self.assertEqual(urls, {self.host.url + path for path in ("/", "/page.css", "/page.js", "/v1/overview")})

    def test_names_are_shown_as_text_and_a_lost_agent_is_noticed(self):
        name = '<b id=bold>a &amp; "b"</b>'
        agent = self.host.start_agent("-Dtaskmanager.resource-id=<i id=italic>")
        self.host.cut(name, cpu_cores=4)
        self.open()
        self.see(re.escape(name), "#slots")
        self.see("<i id=italic>", "h1")
        self.assertIsNone(self.browser.evaluate("document.querySelector('#bold, #italic')"))
        self.assertNotIn(self.host.token, self.browser.evaluate("document.documentElement.outerHTML"))
        agent.kill()
        self.see("No answer", "#state")

    def test_off_loopback_it_asks_for_the_token(self):
        self.host.start_agent("-Dpenstock.http.address=0.0.0.0:0")
        self.open()
        self.see("asks for its token")
        self.assertNotIn("worker-1", self.browser.text())
        self.save("locked")
        for token, answer in (("wrong", "refused that token"), (self.host.token, "No slots yet")):
            self.browser.call("Input.insertText", text=token)
            self.browser.evaluate("document.querySelector('button').click()")
            self.see(answer)
