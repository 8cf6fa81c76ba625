package eventlog

import "log/syslog"

// Syslog connects for each line, since syslogd may start after the daemon.
func Syslog(priority syslog.Priority, tag, line string) error {
	writer, err := syslog.New(priority, tag)
	if err != nil {
		return err
	}
	defer writer.Close()
	_, err = writer.Write([]byte(line))
	return err
}
