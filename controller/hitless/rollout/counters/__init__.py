"""What the switches count: the rates of flows, and the packets that go missing."""
