package engine

// A replica that has lost state may have forgotten a vote or an acknowledgement.
// If it voted again, a term could get two leaders, or a leader that lacks a
// committed entry. So it must rejoin first, as package raftlog describes.
//
// Often only one log finds the evidence. But the logs share meta/, the flashlog and
// the NVM, so all of them must rejoin. At Open, recordLoss sees to that. While the
// engine runs the news takes two paths, and both are needed:
//
//   - To the disk, by metaWriter.markLostState, so that one write marks every log.
//     If each log saved its own mark, a crash in between would leave some of them
//     voting, with the evidence gone.
//   - To the running logs, by Engine.lossReports. A log may be touched only by its
//     own lane, which calls Rejoin once for each change of that counter.
//
// The writer's mask cannot replace the counter. A log's bit stays set until the log
// saves its new state, and each call of Rejoin meanwhile would start it over.

// ReportLostState implements consensus.Host. The log that reports calls its own Rejoin.
func (g *group) ReportLostState() {
	g.engine.meta.markLostState()
	g.lossReports = g.engine.lossReports.Add(1)
	g.engine.wake()
}

// rejoinAfterLoss makes this log rejoin if another has reported lost state.
func (g *group) rejoinAfterLoss() {
	if reports := g.engine.lossReports.Load(); reports != g.lossReports {
		g.lossReports = reports
		g.log.Rejoin()
	}
}
